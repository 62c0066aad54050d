apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: cqrs-worker
spec:
  scaleTargetRef: {name: cqrs-worker}
  minReplicaCount: 2
  maxReplicaCount: 10
  triggers:  # with partitions or categories, add one for each of their queues
    - type: rabbitmq
      metadata: {protocol: amqp, queueName: bank.commands, mode: QueueLength, value: "1000"}
      authenticationRef: {name: cqrs-worker}
---
apiVersion: keda.sh/v1alpha1
kind: TriggerAuthentication
metadata:
  name: cqrs-worker
spec:
  secretTargetRef:
    - {parameter: host, name: cqrs-worker, key: keda-broker-url}
