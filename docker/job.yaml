# A run from bucket to bucket on one GPU. A pod that is pre-empted is replaced by one that carries
# on from the checkpoint. The secret holds AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and AWS_REGION.
apiVersion: batch/v1
kind: Job
metadata:
  name: ifdg
spec:
  backoffLimit: 6
  # A second pod would be refused for as long as the first is still writing its checkpoint.
  podReplacementPolicy: Failed
  podFailurePolicy:
    rules:
      - action: Ignore
        onPodConditions:
          - type: DisruptionTarget
  template:
    spec:
      restartPolicy: Never
      terminationGracePeriodSeconds: 120
      securityContext:
        runAsNonRoot: true
      containers:
        - name: ifdg
          image: ifdg:cuda # as pushed to your registry
          args:
            - run
            - s3://survey/gathers.zarr
            - --output=s3://survey/cube.zarr
            - --backend=cuda
            - --log-format=json
          envFrom:
            - secretRef:
                name: ifdg-bucket
          resources:
            limits:
              cpu: "8"
              memory: 8Gi
              nvidia.com/gpu: 1
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
          volumeMounts:
            - { name: tmp, mountPath: /tmp }
            - { name: cache, mountPath: /cache }
      volumes:
        - { name: tmp, emptyDir: {} }
        # For compiled code. With a persistentVolumeClaim here, only the first pod compiles.
        - { name: cache, emptyDir: {} }
