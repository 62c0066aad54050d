apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: cqrs-worker
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: cqrs-worker}
