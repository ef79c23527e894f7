{{- if .Values.policy.create }}
apiVersion: podgravity.dev/v1alpha1
kind: DRAPolicy
metadata:
  name: {{ quote .Values.policy.name }}
  labels: {{- include "podgravity.labels" . | nindent 4 }}
spec: {{ toJson .Values.policy.spec }}
{{- end }}
