# The service, in front of the cluster of cluster.yaml. See docs/deploy.md.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: bgp-dask-service
spec:
  # One process owns the job records, so the old pod must end before the new one starts.
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {app: bgp-dask-service}
  template:
    metadata:
      labels: {app: bgp-dask-service}
    spec:
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001}
      containers:
        - name: service
          image: bgp-dask:local
          command:
            - bgp-dask
            - serve
            - --root=/data
            - --state=/state
            - --scheduler=tls://bgp-dask-scheduler:8786
            - --host=0.0.0.0
            - --port=8700
          envFrom: [{configMapRef: {name: bgp-dask}}]
          env:
            - name: BGP_DASK_TOKEN
              valueFrom:
                secretKeyRef: {name: bgp-dask-token, key: token}
          ports:
            - {name: http, containerPort: 8700}
          readinessProbe:
            httpGet: {port: http, path: /healthz}
          livenessProbe:
            httpGet: {port: http, path: /healthz}
            initialDelaySeconds: 30
            timeoutSeconds: 10
          resources:
            requests: {cpu: "1", memory: 4Gi}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tls, mountPath: /tls, readOnly: true}
            - {name: lake, mountPath: /data}
            - {name: state, mountPath: /state}
      volumes:
        - name: tls
          secret:
            secretName: bgp-dask-tls
            items: [{key: ca.pem, path: ca.pem}, {key: client.pem, path: client.pem}]
        - {name: lake, persistentVolumeClaim: {claimName: lake}}
        - {name: state, persistentVolumeClaim: {claimName: bgp-dask-state}}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: bgp-dask-state
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 10Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: bgp-dask-service
spec:
  selector: {app: bgp-dask-service}
  ports:
    - {name: http, port: 8700, targetPort: http}
