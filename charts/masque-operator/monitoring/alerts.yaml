# Generated from charts/monitoring/alerts.ts by `npm run generate`. Do not edit.
groups:
  - name: masque
    rules:
      - alert: MasqueProxyDown
        expr: max by (namespace, proxy) (masque_operator_proxy_pods{job="masque-operator", state="ready"}) == 0 and max by (namespace, proxy) (masque_operator_proxy_pods{job="masque-operator", state="desired"}) > 0
        for: 3m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.proxy }} has no ready pod."
          description: Run `kubectl masque status -n {{ $labels.namespace }} {{ $labels.proxy }}`; the Ready condition names the cause.
          runbook: docs/monitoring.md#masqueproxydown
      - alert: MasquePodDown
        expr: up{job="masque-proxy"} == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.proxy }} on {{ $labels.node }} cannot be scraped."
          description: Run `kubectl masque status -n {{ $labels.namespace }} {{ $labels.proxy }}`. If the pod is ready, check the admin token and the firewall on the admin port.
          runbook: docs/monitoring.md#masquepoddown
      - alert: MasqueProxyNotReady
        expr: max by (namespace, proxy) (masque_operator_proxy_ready{job="masque-operator"}) == 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.proxy }} is not Ready."
          description: Run `kubectl masque status -n {{ $labels.namespace }} {{ $labels.proxy }}`. After a broken Secret or a stuck rollout, pods serve an old configuration.
          runbook: docs/monitoring.md#masqueproxynotready
      - alert: MasqueConfigStale
        expr: masque_config_stale{job="masque-proxy"} == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.proxy }} on {{ $labels.node }} refused its newest configuration."
          description: Run `kubectl masque status -n {{ $labels.namespace }} {{ $labels.proxy }}` and fix the field that it names. Until then, revoked tokens still work.
          runbook: docs/monitoring.md#masqueconfigstale
      - alert: MasqueCertificateExpiring
        expr: min by (namespace, proxy) (masque_certificate_expiry_timestamp_seconds{job="masque-proxy"}) - time() < 7 * 86400
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: The certificate of {{ $labels.namespace }}/{{ $labels.proxy }} has {{ $value | humanizeDuration }} left.
          description: Renew the Secret in spec.tls or spec.additionalCertificates. If the operator issues the certificate, check that it runs.
          runbook: docs/monitoring.md#masquecertificateexpiring
      - alert: MasqueCertificateAboutToExpire
        expr: min by (namespace, proxy) (masque_certificate_expiry_timestamp_seconds{job="masque-proxy"}) - time() < 1 * 86400
        for: 10m
        labels:
          severity: critical
        annotations:
          summary: The certificate of {{ $labels.namespace }}/{{ $labels.proxy }} has {{ $value | humanizeDuration }} left.
          description: Renew the Secret in spec.tls or spec.additionalCertificates. If the operator issues the certificate, check that it runs.
          runbook: docs/monitoring.md#masquecertificateabouttoexpire
      - alert: MasquePoolNearlyEmpty
        expr: max by (pool, family) (masque_operator_pool_addresses{job="masque-operator", state="leased"}) / max by (pool, family) (masque_operator_pool_addresses{job="masque-operator", state="total"}) > 0.9
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: Pool {{ $labels.pool }} has leased {{ $value | humanizePercentage }} of its {{ $labels.family }} addresses.
          description: Add a range to the pool's spec.cidrs. Leases that exist are not disturbed.
          runbook: docs/monitoring.md#masquepoolnearlyempty
      - alert: MasquePodOutOfAddresses
        expr: sum by (namespace, proxy, node, family) (masque_addresses_available{job="masque-proxy"}) == 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.proxy }} on {{ $labels.node }} has no free {{ $labels.family }} address."
          description: Run `kubectl masque status -n {{ $labels.namespace }} {{ $labels.proxy }}`. If every block of the pool is held, add a range to it.
          runbook: docs/monitoring.md#masquepodoutofaddresses
      - alert: MasquePacketDrops
        expr: sum by (namespace, proxy, node) (rate(masque_dropped_packets_total{job="masque-proxy", reason!~"bandwidth|denied_peer|unknown_peer"}[5m])) / (sum by (namespace, proxy, node) (rate(masque_dropped_packets_total{job="masque-proxy", reason!~"bandwidth|denied_peer|unknown_peer"}[5m])) + sum by (namespace, proxy, node) (rate(masque_packets_total{job="masque-proxy"}[5m]))) > 0.05 and sum by (namespace, proxy, node) (rate(masque_dropped_packets_total{job="masque-proxy", reason!~"bandwidth|denied_peer|unknown_peer"}[5m])) > 10
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.proxy }} on {{ $labels.node }} drops {{ $value | humanizePercentage }} of its packets."
          description: See "Drops by reason" on the fleet dashboard.
          runbook: docs/monitoring.md#masquepacketdrops
      - alert: MasqueWorkersBusy
        expr: rate(process_cpu_seconds_total{job="masque-proxy"}[5m]) / (masque_workers{job="masque-proxy"} > 0) > 0.85
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: The workers of {{ $labels.namespace }}/{{ $labels.proxy }} on {{ $labels.node }} are {{ $value | humanizePercentage }} busy.
          description: Raise spec.workers and the CPU limit, or run the proxy on more nodes.
          runbook: docs/monitoring.md#masqueworkersbusy
      - alert: MasqueWorkerRestarts
        expr: increase(masque_worker_restarts_total{job="masque-proxy"}[15m]) > 0
        for: 0m
        labels:
          severity: warning
        annotations:
          summary: A worker of {{ $labels.namespace }}/{{ $labels.proxy }} on {{ $labels.node }} died, with its tunnels.
          description: Run `kubectl logs -n {{ $labels.namespace }} {{ $labels.pod }}` for the error, and report it.
          runbook: docs/monitoring.md#masqueworkerrestarts
      - alert: MasqueOperatorDown
        expr: absent(masque_operator_leader{job="masque-operator"} == 1)
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: No replica of masque-operator leads.
          description: Tunnels carry on, but no change is applied and no block is added. Check the operator's pods.
          runbook: docs/monitoring.md#masqueoperatordown
      - alert: MasqueOperatorWatchStalled
        expr: max by (resource) (masque_operator_watch_age_seconds{job="masque-operator"}) > 900
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: masque-operator has heard nothing of {{ $labels.resource }} for {{ $value | humanizeDuration }}.
          description: Check the operator's log for errors from the API server, such as a missing permission.
          runbook: docs/monitoring.md#masqueoperatorwatchstalled
