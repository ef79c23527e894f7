# A made-up metric of your own, and a made-up tree of rooms and racks with its prices.
apiVersion: podgravity.dev/v1alpha1
kind: DRAPolicy
metadata:
  name: default
spec:
  topology:
    levels:
      - {label: example.com/room, cost: 6, pricePerGB: 0.01}
      - {label: example.com/rack, cost: 4}
    nodeCost: 2
  traffic:
    custom:
      query: sum by (namespace, caller, callee) (rate(rpc_bytes_total{$match}[$window]))
      source: {namespace: namespace, name: caller}
      destination: {namespace: namespace, name: callee}
