# Needs KEDA, and a Secret named cqrs-worker with the keys broker-password, store-password and
# keda-broker-url.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [deployment.yaml, disruption-budget.yaml, scaling.yaml]
images:
  - {name: cqrs-worker, newName: registry.example.com/bank, newTag: "1"}
configMapGenerator:
  - name: cqrs-worker
    literals:
      - CQRS_BROKER=amqps://bank-worker@rabbitmq
      - CQRS_STORE=postgresql://bank_worker@postgres/bank
      - CQRS_QUEUE=bank.commands
      - CQRS_DRAIN_TIMEOUT=25
