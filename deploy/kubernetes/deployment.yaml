apiVersion: apps/v1
kind: Deployment
metadata:
  name: cqrs-worker
spec:
  selector:
    matchLabels: {app: cqrs-worker}
  template:
    metadata:
      labels: {app: cqrs-worker}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9100"}
    spec:
      terminationGracePeriodSeconds: 40  # longer than the drain
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: worker
          image: cqrs-worker
          args: [run, "bank:domain", --http, "0.0.0.0:9100"]
          envFrom:
            - configMapRef: {name: cqrs-worker}
          env:
            - {name: CQRS_BROKER_PASSWORD_FILE, value: /secrets/broker}
            - {name: CQRS_STORE_PASSWORD_FILE, value: /secrets/store}
          ports:
            - {name: http, containerPort: 9100}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 30
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          resources:
            requests: {cpu: 500m, memory: 192Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: secrets, mountPath: /secrets, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: secrets
          secret:
            secretName: cqrs-worker
            defaultMode: 288  # 0440
            items:
              - {key: broker-password, path: broker}
              - {key: store-password, path: store}
        - name: tmp
          emptyDir: {}
