# One fit, on a cluster that the operator makes for it and removes afterwards. See docs/deploy.md.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: bgp-dask-fit
spec:
  cluster:
    spec:
      scheduler:
        spec:
          automountServiceAccountToken: false
          securityContext: &user {runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001}
          containers:
            - name: scheduler
              image: bgp-dask:local
              command:
                - dask
                - scheduler
                - --protocol=tls
                - --host=0.0.0.0
                - --port=8786
                - --no-dashboard
                - --dashboard-address=0.0.0.0:8787
              envFrom: [{configMapRef: {name: bgp-dask}}]
              ports:
                - {name: tcp-comm, containerPort: 8786}
                - {name: http-dashboard, containerPort: 8787}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
              resources:
                requests: {cpu: "1", memory: 2Gi}
              securityContext: &confined
                allowPrivilegeEscalation: false
                capabilities: {drop: [ALL]}
              volumeMounts:
                - {name: tls, mountPath: /tls, readOnly: true}
          volumes:
            - name: tls
              secret:
                secretName: bgp-dask-tls
                items: [{key: ca.pem, path: ca.pem}, {key: scheduler.pem, path: scheduler.pem}]
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: bgp-dask-fit
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
            - {name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard}
      worker:
        replicas: 2
        spec:
          automountServiceAccountToken: false
          securityContext: *user
          containers:
            - name: worker
              image: bgp-dask:local
              # The address is spelt out because the operator's own starts with tcp://.
              command:
                - dask
                - worker
                - tls://bgp-dask-fit-scheduler:8786
                - --name=$(DASK_WORKER_NAME)
                - --nthreads=2
                - --memory-limit=4GiB
                - --local-directory=/scratch
                - --no-dashboard
                - --dashboard-address=127.0.0.1:0
              envFrom: [{configMapRef: {name: bgp-dask}}]
              resources:
                requests: {cpu: "2", memory: 4Gi, ephemeral-storage: 20Gi}
                limits: {memory: 4Gi}
              securityContext: *confined
              volumeMounts:
                - {name: tls, mountPath: /tls, readOnly: true}
                - {name: lake, mountPath: /data, readOnly: true}
                - {name: scratch, mountPath: /scratch}
          volumes:
            - name: tls
              secret:
                secretName: bgp-dask-tls
                items: [{key: ca.pem, path: ca.pem}, {key: worker.pem, path: worker.pem}]
            - {name: lake, persistentVolumeClaim: {claimName: lake}}
            - {name: scratch, emptyDir: {}}
  job:
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      securityContext: *user
      # The operator starts this pod together with the cluster, not after it.
      initContainers:
        - name: wait
          image: bgp-dask:local
          command:
            - python
            - -c
            - import sys, distributed; distributed.Client(sys.argv[1], timeout=900).wait_for_workers(2, 900)
            - tls://bgp-dask-fit-scheduler:8786
          envFrom: [{configMapRef: {name: bgp-dask}}]
          securityContext: *confined
          volumeMounts:
            - {name: tls, mountPath: /tls, readOnly: true}
      containers:
        - name: fit
          image: bgp-dask:local
          command:
            - bgp-dask
            - fit
            - /data/flights.zarr
            - --target=arr_delay
            - --scheduler=tls://bgp-dask-fit-scheduler:8786
            - --json
          envFrom: [{configMapRef: {name: bgp-dask}}]
          resources:
            requests: {cpu: "1", memory: 2Gi}
          securityContext: *confined
          volumeMounts:
            - {name: tls, mountPath: /tls, readOnly: true}
            - {name: lake, mountPath: /data, readOnly: true}
      volumes:
        - name: tls
          secret:
            secretName: bgp-dask-tls
            items: [{key: ca.pem, path: ca.pem}, {key: client.pem, path: client.pem}]
        - {name: lake, persistentVolumeClaim: {claimName: lake}}
