# Three made-up zones of two racks. The kubelet refuses unknown kubernetes.io labels, so racks use ours.
kind: Cluster
apiVersion: kind.x-k8s.io/v1alpha4
name: podgravity
nodes:
  - role: control-plane
    labels: {topology.kubernetes.io/zone: zone-a, podgravity.dev/rack: rack-1}
  - role: worker
    labels: {topology.kubernetes.io/zone: zone-a, podgravity.dev/rack: rack-1}
  - role: worker
    labels: {topology.kubernetes.io/zone: zone-a, podgravity.dev/rack: rack-2}
  - role: worker
    labels: {topology.kubernetes.io/zone: zone-b, podgravity.dev/rack: rack-1}
  - role: worker
    labels: {topology.kubernetes.io/zone: zone-b, podgravity.dev/rack: rack-2}
  - role: worker
    labels: {topology.kubernetes.io/zone: zone-c, podgravity.dev/rack: rack-1}
  - role: worker
    labels: {topology.kubernetes.io/zone: zone-c, podgravity.dev/rack: rack-2}
