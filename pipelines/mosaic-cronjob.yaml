# Updates the mosaic every night: kubectl apply -f mosaic-cronjob.yaml
# It needs the image of the Dockerfile beside it, and a volume that holds the job file, its inputs and
# its output. The volume must support file locks.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: tilereg-mosaic
spec:
  schedule: "30 2 * * *"
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      # A pod that is evicted keeps its matches on the volume, and the next one goes on from them.
      backoffLimit: 2
      activeDeadlineSeconds: 72000
      podFailurePolicy:
        rules:
          # Unusable input, or no usable scene: another try would end alike.
          - action: FailJob
            onExitCodes: {containerName: mosaic, operator: In, values: [2, 3]}
      template:
        spec:
          restartPolicy: Never
          securityContext: {runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000}
          containers:
            - name: mosaic
              image: tilereg
              command: [tilereg, mosaic, /region/mosaic.toml, --workers, "4"]
              env:
                - {name: NUMBA_CACHE_DIR, value: /region/.numba}
              resources:
                requests: {cpu: "4", memory: 4Gi}
                limits: {memory: 4Gi}
              volumeMounts:
                - {name: region, mountPath: /region}
          volumes:
            - name: region
              persistentVolumeClaim: {claimName: region}
