{{- if not .Values.readOnly }}
# RBAC can only grant the patching of whole pods. This confines it to what a move needs.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: podgravity
  labels: {{- include "podgravity.labels" . | nindent 4 }}
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - {apiGroups: [""], apiVersions: [v1], resources: [pods, pods/status], operations: [UPDATE]}
  matchConditions:
    - name: by-podgravity
      expression: request.userInfo.username == 'system:serviceaccount:{{ .Release.Namespace }}:podgravity'
  variables:
    - {name: both, expression: "[[dyn(object), dyn(oldObject)], [dyn(oldObject), dyn(object)]]"}
    - {name: newHash, expression: "object.metadata.?labels[?'pod-template-hash'].orValue('')"}
    - {name: oldHash, expression: "oldObject.metadata.?labels[?'pod-template-hash'].orValue('')"}
    - {name: newSaved, expression: "object.metadata.?annotations[?'podgravity.dev/detached-hash'].orValue('')"}
    - {name: oldSaved, expression: "oldObject.metadata.?annotations[?'podgravity.dev/detached-hash'].orValue('')"}
    # Another webhook may label a pod at any update. That must never keep a pod at our gate.
    - name: liftsOurGate
      expression: >-
        oldObject.spec.?schedulingGates.orValue([]).exists(g, g.name == 'podgravity.dev/steering') &&
        !object.spec.?schedulingGates.orValue([]).exists(g, g.name == 'podgravity.dev/steering')
    # When a surge is undone, its ReplicaSet must drop the replacement and not the old pod.
    - name: givesUpReplacement
      expression: >-
        oldObject.metadata.?labels[?'podgravity.dev/migration'].hasValue() &&
        object.metadata.?annotations[?'controller.kubernetes.io/pod-deletion-cost'].orValue('') == '-2147483648'
  validations:
    - message: podgravity may change only a pod's scheduling gates and affinity
      expression: >-
        variables.both.all(p, p[0].spec.all(k,
          k in ['schedulingGates', 'affinity'] || (k in p[1].spec && p[0].spec[k] == p[1].spec[k])))
    - message: podgravity may lift only its own gate
      expression: >-
        object.spec.?schedulingGates.orValue([]).filter(g, g.name != 'podgravity.dev/steering') ==
        oldObject.spec.?schedulingGates.orValue([]).filter(g, g.name != 'podgravity.dev/steering')
    - message: podgravity may only add preferred node affinity, and only to a pod at its gate
      expression: >-
        object.spec.?affinity == oldObject.spec.?affinity || (
          oldObject.spec.?schedulingGates.orValue([]).exists(g, g.name == 'podgravity.dev/steering') &&
          object.spec.?affinity.?nodeAffinity.?requiredDuringSchedulingIgnoredDuringExecution ==
            oldObject.spec.?affinity.?nodeAffinity.?requiredDuringSchedulingIgnoredDuringExecution &&
          oldObject.spec.?affinity.?nodeAffinity.?preferredDuringSchedulingIgnoredDuringExecution.orValue([]).all(term,
            term in object.spec.?affinity.?nodeAffinity.?preferredDuringSchedulingIgnoredDuringExecution.orValue([])))
    - message: podgravity may change only its own label and pod-template-hash
      expression: >-
        variables.liftsOurGate || variables.both.all(p, p[0].metadata.?labels.orValue({}).all(k,
          k in ['podgravity.dev/migration', 'pod-template-hash'] || p[0].metadata.?labels[?k] == p[1].metadata.?labels[?k]))
    - message: podgravity may only save pod-template-hash and give it back
      expression: >-
        [variables.newHash, variables.newSaved] in
        [[variables.oldHash, variables.oldSaved], [variables.oldSaved, variables.oldHash], [variables.oldHash, '']]
    - message: podgravity may change only its own annotations
      expression: >-
        variables.liftsOurGate || variables.both.all(p, p[0].metadata.?annotations.orValue({}).all(k,
          (k.startsWith('podgravity.dev/') && k != 'podgravity.dev/do-not-move') ||
          (k == 'controller.kubernetes.io/pod-deletion-cost' && variables.givesUpReplacement) ||
          p[0].metadata.?annotations[?k] == p[1].metadata.?annotations[?k]))
    - message: podgravity may add or remove only a Deployment as an owner, and not as the controller
      expression: >-
        object.metadata.?ownerReferences.orValue([]).filter(o, o.kind != 'Deployment' || o.?controller.orValue(false)) ==
        oldObject.metadata.?ownerReferences.orValue([]).filter(o, o.kind != 'Deployment' || o.?controller.orValue(false))
    - message: podgravity may not change a pod's finalizers
      expression: object.metadata.?finalizers == oldObject.metadata.?finalizers
    - message: podgravity may change only nominatedNodeName in a pod's status
      expression: >-
        variables.both.all(p, p[0].status.all(k,
          k == 'nominatedNodeName' || (k in p[1].status && p[0].status[k] == p[1].status[k])))
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: podgravity
  labels: {{- include "podgravity.labels" . | nindent 4 }}
spec:
  policyName: podgravity
  validationActions: [Deny]
{{- end }}
