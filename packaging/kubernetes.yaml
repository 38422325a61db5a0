# Runs isis-xdp on every node. Set `image` to your registry, then `kubectl apply -f` this file.
# docs/deployment.md explains each privilege.
apiVersion: v1
kind: Namespace
metadata:
  name: isis-xdp
  labels:
    # The stricter levels forbid the node's network, its folders and these capabilities.
    pod-security.kubernetes.io/enforce: privileged
---
# If you add authentication keys, use a Secret in place of this ConfigMap.
apiVersion: v1
kind: ConfigMap
metadata:
  name: isis-xdp
  namespace: isis-xdp
data:
  config.toml: |
    # With no interface named here, every bond of the node is checked, and no frame is sent.

    # To find a member that drops traffic in silence, send probes:
    # probe = {}

    # To let Prometheus scrape from another node. Anyone who can reach the node can then read the data.
    # listen = "0.0.0.0:9668"
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: isis-xdp
  namespace: isis-xdp
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: isis-xdp
  template:
    metadata:
      labels:
        app.kubernetes.io/name: isis-xdp
    spec:
      # The bonds are in the node's network namespace.
      hostNetwork: true
      automountServiceAccountToken: false
      nodeSelector:
        kubernetes.io/os: linux
      tolerations:
        - operator: Exists
      containers:
        - name: isis-xdp
          image: registry.example/isis-xdp:0.3.0
          # There is no --keep, so that deleting the DaemonSet removes the program from the ports.
          args:
            - run
            - --wait
            - --config=/etc/isis-xdp/config.toml
            - --state-dir=/var/lib/isis-xdp
            - --pin-dir=/bpf/isis-xdp
          securityContext:
            # Kubernetes gives added capabilities only to root.
            runAsUser: 0
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
              # NET_RAW is only for probes and the speaker.
              add: [BPF, PERFMON, NET_ADMIN, NET_RAW]
            # With CRI-O, use Unconfined. Its default profile allows bpf() only with SYS_ADMIN.
            seccompProfile:
              type: RuntimeDefault
          # /healthz would fail on a node that has no bond.
          livenessProbe:
            httpGet:
              host: 127.0.0.1
              port: 9668
              path: /metrics
            periodSeconds: 20
            timeoutSeconds: 10
          resources:
            requests:
              cpu: 10m
              memory: 64Mi
          volumeMounts:
            - name: config
              mountPath: /etc/isis-xdp
              readOnly: true
            - name: state
              mountPath: /var/lib/isis-xdp
            # Not under /sys/fs, where containerd's default AppArmor profile forbids writing.
            - name: bpffs
              mountPath: /bpf
      volumes:
        - name: config
          configMap:
            name: isis-xdp
        - name: state
          hostPath:
            path: /var/lib/isis-xdp
            type: DirectoryOrCreate
        # Mounting a bpffs in the container would take SYS_ADMIN.
        - name: bpffs
          hostPath:
            path: /sys/fs/bpf
            type: Directory
