# A scheduler, two workers and the service on one machine. See docs/deploy.md.
name: bgp-dask

x-container: &container
  image: bgp-dask:local
  pull_policy: never
  init: true
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-encrypted: &encrypted
  DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION: "True"
  DASK_DISTRIBUTED__COMM__TLS__CA_FILE: /run/secrets/ca.pem

services:
  scheduler:
    <<: *container
    command:
      - dask
      - scheduler
      - --protocol=tls
      - --host=0.0.0.0
      - --port=8786
      - --no-dashboard
      - --dashboard-address=127.0.0.1:0
    environment:
      <<: *encrypted
      DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__CERT: /run/secrets/scheduler.pem
    secrets: [ca.pem, scheduler.pem]
    volumes:
      - scratch:/scratch

  worker:
    <<: *container
    command:
      - dask
      - worker
      - tls://scheduler:8786
      - --nthreads=2
      - --memory-limit=4GiB
      - --local-directory=/scratch
      - --no-dashboard
      - --dashboard-address=127.0.0.1:0
    environment:
      <<: *encrypted
      DASK_DISTRIBUTED__COMM__TLS__WORKER__CERT: /run/secrets/worker.pem
    secrets: [ca.pem, worker.pem]
    volumes:
      - ${BGP_DASK_LAKE:?name the folder that holds the data}:/data:ro
      - scratch:/scratch
    deploy:
      replicas: 2
    depends_on: [scheduler]

  service:
    <<: *container
    # A restarted service recognises its own leftovers in /scratch by this name.
    hostname: service
    command:
      - bgp-dask
      - serve
      - --root=/data
      - --state=/state
      - --scheduler=tls://scheduler:8786
      - --host=0.0.0.0
      - --port=8700
    environment:
      <<: *encrypted
      DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT: /run/secrets/client.pem
      DASK_BGP__SCRATCH: /scratch
      BGP_DASK_TOKEN: ${BGP_DASK_TOKEN:?choose the bearer token}
    secrets: [ca.pem, client.pem]
    volumes:
      - ${BGP_DASK_LAKE:?name the folder that holds the data}:/data
      - scratch:/scratch
      - state:/state
    ports:
      - 127.0.0.1:8700:8700
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - import urllib.request; urllib.request.urlopen("http://127.0.0.1:8700/healthz")
      start_period: 30s
    stop_grace_period: 30s
    depends_on: [scheduler]

volumes:
  scratch: {}
  state: {}

secrets:
  ca.pem: {file: ./certificates/ca.pem}
  scheduler.pem: {file: ./certificates/scheduler.pem}
  worker.pem: {file: ./certificates/worker.pem}
  client.pem: {file: ./certificates/client.pem}
