# A dask scheduler, its workers and one registration. Untried on a real cluster.
#
#   docker build -f pipelines/Dockerfile -t tilereg .     # then push it, and name it in each `image`
#   kubectl apply -f pipelines/kubernetes.yaml
#
# It expects two volume claims: `scenes`, which every pod reads, and `results`, which only the job writes.
apiVersion: apps/v1
kind: Deployment
metadata: {name: tilereg-scheduler}
spec:
  selector: {matchLabels: {app: tilereg, role: scheduler}}
  template:
    metadata: {labels: {app: tilereg, role: scheduler}}
    spec:
      containers:
        - name: scheduler
          image: tilereg
          command: [dask, scheduler, --port, "8786", --no-dashboard]
          readinessProbe: {tcpSocket: {port: 8786}}
          resources: {limits: {cpu: "1", memory: 2Gi}}
---
apiVersion: v1
kind: Service
metadata: {name: tilereg-scheduler}
spec:
  selector: {app: tilereg, role: scheduler}
  ports: [{port: 8786}]
---
# Whoever reaches a dask scheduler can run code on it.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: tilereg}
spec:
  podSelector: {matchLabels: {app: tilereg}}
  ingress: [{from: [{podSelector: {matchLabels: {app: tilereg}}}]}]
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: tilereg-workers}
spec:
  replicas: 4
  selector: {matchLabels: {app: tilereg, role: worker}}
  template:
    metadata: {labels: {app: tilereg, role: worker}}
    spec:
      containers:
        - name: worker
          image: tilereg
          command: [dask, worker, "tcp://tilereg-scheduler:8786", --nthreads, "4", --no-dashboard]
          resources: {limits: {cpu: "4", memory: 3Gi}}
          volumeMounts: [{name: scenes, mountPath: /scenes, readOnly: true}]
      volumes: [{name: scenes, persistentVolumeClaim: {claimName: scenes}}]
---
apiVersion: batch/v1
kind: Job
metadata: {name: tilereg-register}
spec:
  # A new pod resumes from the checkpoints. A refusal would only repeat itself.
  backoffLimit: 4
  podFailurePolicy:
    rules: [{action: FailJob, onExitCodes: {operator: In, values: [3]}}]
  template:
    metadata: {labels: {app: tilereg, role: client}}
    spec:
      restartPolicy: Never
      # The image runs as user 1000, and fsGroup lets that user write to the volume.
      securityContext: {runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000}
      containers:
        - name: client
          image: tilereg
          command: [tilereg, register, /scenes/optical.tif, /scenes/sar.tif, -o, /results/out,
                    --scheduler, "tcp://tilereg-scheduler:8786"]
          resources: {limits: {cpu: "4", memory: 3Gi}}
          volumeMounts:
            - {name: scenes, mountPath: /scenes, readOnly: true}
            - {name: results, mountPath: /results}
      volumes:
        - {name: scenes, persistentVolumeClaim: {claimName: scenes}}
        - {name: results, persistentVolumeClaim: {claimName: results}}
