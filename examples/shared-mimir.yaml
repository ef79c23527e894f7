# Istio's metrics from a made-up Mimir that several clusters share, with a token from a Secret.
apiVersion: podgravity.dev/v1alpha1
kind: DRAPolicy
metadata:
  name: default
spec:
  traffic:
    source: Istio
    prometheus:
      url: https://mimir.example.com/prometheus
      secretName: podgravity-prometheus
      tenant: platform
      matchLabels:
        cluster: production-eu
