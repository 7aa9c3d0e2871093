# Three replicas of an app, each with a native sidecar (Kubernetes 1.29 or later). Others reach any of them as sv::ledger,
# and the app reaches sv::billing at localhost:8888. Put in your own images and gateway, and first run:
#   kubectl create secret generic ledger-gateway --from-file=api-key --from-file=ca.pem
apiVersion: v1
kind: ConfigMap
metadata:
  name: ledger-sidecar
data:
  config.yaml: |
    gateway:
      address: gateway.example.com:50051
      api_key_path: /var/run/secrets/gateway/api-key
      tls: {ca_file: /var/run/secrets/gateway/ca.pem}
    # The gateway admits one process for each identity. The API key must cover sv::ledger::*.
    service: {implementation: ledger, specifier: "${env:POD_NAME}"}
    terminator:
      enabled: true
      backends:
        - name: api
          url: http://127.0.0.1:8080
          allow_paths: ["/v1/*"]
          # While this fails the pod is not ready, so a rolling update waits for it.
          health_check: {path: /healthz, interval_ms: 2s}
    initiator:
      enabled: true
      listen: {bind: "localhost:8888"}
      target: {topic: "sv::billing"}
    # The kubelet and Prometheus come to the pod's address. The port has no authentication.
    admin: {listen: ":9901"}
    shutdown: {drain_timeout_ms: 25s}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: ledger
spec:
  replicas: 3
  strategy:
    type: RollingUpdate
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {app: ledger}
  template:
    metadata:
      labels: {app: ledger}
    spec:
      # The app stops first, and the sidecar drains in what is left.
      terminationGracePeriodSeconds: 60
      automountServiceAccountToken: false
      securityContext:
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      initContainers:
        - name: proxy-sidecar
          image: proxy-sidecar:0.2.0
          restartPolicy: Always
          args: [--config, /etc/proxy-sidecar/config.yaml, --watch]
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
          ports:
            - {name: sidecar-admin, containerPort: 9901}
          # The app starts once this passes. Not /readyz, which waits for the app.
          startupProbe:
            httpGet: {path: /healthz, port: sidecar-admin}
            periodSeconds: 1
            failureThreshold: 120
          readinessProbe:
            httpGet: {path: /readyz, port: sidecar-admin}
            periodSeconds: 5
          # Not /readyz: a restart does not bring a gateway back.
          livenessProbe:
            httpGet: {path: /healthz, port: sidecar-admin}
            timeoutSeconds: 3
          resources:
            requests: {cpu: 50m, memory: 32Mi}
            limits: {memory: 256Mi}
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            # Whole folders: a file mounted with subPath never changes.
            - {name: config, mountPath: /etc/proxy-sidecar, readOnly: true}
            - {name: gateway, mountPath: /var/run/secrets/gateway, readOnly: true}
      containers:
        - name: app
          image: ledger:1.0.0
          env:
            - {name: BILLING_URL, value: "http://localhost:8888"}
      volumes:
        - name: config
          configMap: {name: ledger-sidecar}
        - name: gateway
          secret: {secretName: ledger-gateway, defaultMode: 0440}
