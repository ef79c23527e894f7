groups:
  - name: podgravity
    rules:
      - alert: PodgravityNoLeader
        expr: absent(podgravity_leader == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No podgravity replica leads, so a pod that was gated stays Pending.
          description: Check the operator's pods. To free every pod without them, run podgravity release.
      - alert: PodgravityPodGated
        expr: max(podgravity_oldest_gate_seconds) > 300
        labels: {severity: critical}
        annotations:
          summary: A pod has been at podgravity's scheduling gate for more than five minutes.
          description: Run podgravity release, and read the operator's log.
      - alert: PodgravityPolicyStopped
        expr: max by (policy) (podgravity_policy_stopped) == 1
        labels: {severity: warning}
        annotations:
          summary: Failed steps have stopped the policy {{ $labels.policy }}.
          description: kubectl get dramigrations shows why.
      - alert: PodgravityPolicyFailing
        expr: min by (policy, condition) (podgravity_policy_condition{condition=~"TrafficAvailable|WebhookReachable"}) == 0
        for: 45m
        labels: {severity: warning}
        annotations:
          summary: The policy {{ $labels.policy }} moves nothing, because {{ $labels.condition }} is False.
          description: kubectl describe drapolicy names the cause.
      - alert: PodgravityCertificateExpiring
        expr: min(podgravity_certificate_expiry_timestamp_seconds) - time() < 14 * 86400
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: The webhook's certificate expires within 14 days, and was not renewed.
          description: Read the operator's log, or cert-manager's. Once it has expired, no pod is moved.
