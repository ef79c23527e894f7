# Made-up prices. A list of levels replaces the default one, so it names every level, with its cost and price.
apiVersion: podgravity.dev/v1alpha1
kind: DRAPolicy
metadata:
  name: default
spec:
  topology:
    levels:
      - {label: topology.kubernetes.io/zone, cost: 10, pricePerGB: 0.01}
