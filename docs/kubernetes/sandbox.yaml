# Untrusted code that reaches the gateway only through the relay's socket, and never holds a credential
# (Kubernetes 1.29 or later). Put in your own images and gateway, and first run:
#   kubectl create secret generic sandbox-gateway --from-file=api-key --from-file=ca.pem
apiVersion: v1
kind: ConfigMap
metadata:
  name: sandbox-sidecar
data:
  config.yaml: |
    gateway:
      address: gateway.example.com:50051
      api_key_path: /var/run/secrets/gateway/api-key
      tls: {ca_file: /var/run/secrets/gateway/ca.pem}
    service: {implementation: sandbox, specifier: main}
    relay:
      enabled: true
      listen: unix:///run/proxy-sidecar/relay.sock
      allowed_ops: sandbox-tunnels
      target_topic_clamp:
        mode: reject
        allowed_targets: ["sv::tools::*"]
    # A pod's containers share loopback, so the sandbox can read this port. It shows no credential.
    admin: {listen: "127.0.0.1:9901"}
---
apiVersion: v1
kind: Pod
metadata:
  name: sandbox
spec:
  restartPolicy: Never
  automountServiceAccountToken: false
  securityContext:
    runAsNonRoot: true
    # The socket's mode is 0660, and this puts both containers in its group.
    fsGroup: 65532
    seccompProfile: {type: RuntimeDefault}
  initContainers:
    - name: proxy-sidecar
      image: proxy-sidecar:0.2.0
      restartPolicy: Always
      args: [--config, /etc/proxy-sidecar/config.yaml, --watch]
      # The kubelet cannot reach loopback, so the probes run inside the container.
      startupProbe:
        exec:
          command: [proxy-sidecar, ready, --config, /etc/proxy-sidecar/config.yaml]
        periodSeconds: 1
        timeoutSeconds: 5
        failureThreshold: 120
      readinessProbe:
        exec:
          command: [proxy-sidecar, ready, --config, /etc/proxy-sidecar/config.yaml]
        timeoutSeconds: 5
      resources:
        requests: {cpu: 50m, memory: 32Mi}
        limits: {memory: 256Mi}
      securityContext:
        readOnlyRootFilesystem: true
        allowPrivilegeEscalation: false
        capabilities: {drop: [ALL]}
      volumeMounts:
        - {name: config, mountPath: /etc/proxy-sidecar, readOnly: true}
        - {name: gateway, mountPath: /var/run/secrets/gateway, readOnly: true}
        - {name: socket, mountPath: /run/proxy-sidecar}
  containers:
    - name: sandbox
      image: sandbox:1.0.0
      env:
        # The name that Aether's orchestrators use. No SDK reads it by itself, so pass it on,
        # as in client.connect(os.environ["AETHER_GATEWAY"]).
        - {name: AETHER_GATEWAY, value: "unix:///run/proxy-sidecar/relay.sock"}
      securityContext:
        runAsUser: 10000
        allowPrivilegeEscalation: false
        capabilities: {drop: [ALL]}
      volumeMounts:
        # Read-only, so that it can connect to the socket but not replace it.
        - {name: socket, mountPath: /run/proxy-sidecar, readOnly: true}
  volumes:
    - name: config
      configMap: {name: sandbox-sidecar}
    - name: gateway
      secret: {secretName: sandbox-gateway, defaultMode: 0440}
    - name: socket
      emptyDir: {medium: Memory, sizeLimit: 1Mi}
