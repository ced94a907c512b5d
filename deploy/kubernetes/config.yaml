# Dask's settings for every pod. Each pod mounts only its own role's certificate.
apiVersion: v1
kind: ConfigMap
metadata:
  name: bgp-dask
data:
  DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION: "True"
  DASK_DISTRIBUTED__COMM__TLS__CA_FILE: /tls/ca.pem
  DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__CERT: /tls/scheduler.pem
  DASK_DISTRIBUTED__COMM__TLS__WORKER__CERT: /tls/worker.pem
  DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT: /tls/client.pem
  # The operator expects the scheduler's HTTP port, which has no guard. It serves only /health.
  DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES: '["distributed.http.health"]'
  # Each worker keeps the butterfly's blocks in its own /scratch, and the others fetch them.
  # If workers come and go, as on spot nodes, put a URL such as s3://bucket/tmp here.
  DASK_BGP__SCRATCH: "False"
