# For `promtool test rules`. `a` leads, and `b` is a standby that is cut off.
rule_files: [../../../packaging/prometheus/alerts.yml]
tests:
  - name: one reconciler stops, and later the other
    interval: 1m
    input_series:
      - series: 'up{job="nixfleet", instance="a"}'
        values: 1x29 0x30
      - series: 'up{job="nixfleet", instance="b"}'
        values: 0x60
    alert_rule_test:
      - eval_time: 20m
        alertname: NixfleetDown
      - eval_time: 20m
        alertname: NixfleetReconcilerDown
        exp_alerts:
          - exp_labels: { severity: ticket, job: nixfleet, instance: b }
            exp_annotations: { summary: 'The reconciler at b does not answer.' }
      - eval_time: 40m
        alertname: NixfleetDown
        exp_alerts:
          - exp_labels: { severity: page }
            exp_annotations: { summary: 'No nixfleet reconciler answers. Hosts stay as they are.' }
  - name: the leader gets into trouble
    interval: 1m
    input_series:
      - series: 'nixfleet_leader{fleet="shop", instance="a"}'
        values: 1x60
      - series: 'nixfleet_leader{fleet="shop", instance="b"}'
        values: 0x60
      - series: 'nixfleet_ready{fleet="shop", instance="a"}'
        values: 1x29 0x30
      - series: 'nixfleet_ready{fleet="shop", instance="b"}'
        values: 0x60
      - series: 'nixfleet_tick_duration_seconds_sum{fleet="shop", instance="a"}'
        values: 0+1x25 25+20x35
      - series: 'nixfleet_tick_duration_seconds_count{fleet="shop", instance="a"}'
        values: 0+2x60
      - series: 'nixfleet_notifications_failing{fleet="shop", instance="a", destination="slack-ops"}'
        values: 0 1 1 0x26 1x30
    alert_rule_test:
      - eval_time: 20m
        alertname: NixfleetNoLeader
      - eval_time: 20m
        alertname: NixfleetTicksSlow
      - eval_time: 20m
        alertname: NixfleetNotificationsFailing
      - eval_time: 50m
        alertname: NixfleetNoLeader
        exp_alerts:
          - exp_labels: { severity: page, fleet: shop }
            exp_annotations: { summary: 'Nothing is decided in shop. Look at the bus and its disk.' }
      - eval_time: 50m
        alertname: NixfleetTicksSlow
        exp_alerts:
          - exp_labels: { severity: ticket, fleet: shop, instance: a }
            exp_annotations: { summary: 'Ticks take over 5 s at a.' }
      - eval_time: 50m
        alertname: NixfleetNotificationsFailing
        exp_alerts:
          - exp_labels: { severity: page, fleet: shop, destination: slack-ops }
            exp_annotations: { summary: 'Notifications do not reach slack-ops.' }
  - name: the fleet gets into trouble, and the standby is not believed
    interval: 1m
    input_series:
      - series: 'nixfleet_leader{fleet="shop", instance="a"}'
        values: 1x60
      - series: 'nixfleet_leader{fleet="shop", instance="b"}'
        values: 0x60
      - series: 'nixfleet_alerts{fleet="shop", instance="b", kind="stalled"}'
        values: 1x60
      - series: 'nixfleet_alerts{fleet="shop", instance="a", kind="halted"}'
        values: _x30 1x30
      - series: 'nixfleet_alerts{fleet="shop", instance="a", kind="unhealthy"}'
        values: _x30 3x30
      - series: 'nixfleet_alerts{fleet="shop", instance="a", kind="source-unreadable"}'
        values: _x30 1x30
      - series: 'nixfleet_release_fresh_seconds{fleet="shop", instance="a", channel="stable"}'
        values: 3600-60x60
      - series: 'nixfleet_release_fresh_seconds{fleet="shop", instance="b", channel="stable"}'
        values: 0-60x60
      - series: 'nixfleet_hosts{fleet="shop", instance="a", channel="stable", state="Converged"}'
        values: 6x60
      - series: 'nixfleet_hosts{fleet="shop", instance="a", channel="stable", state="Pending"}'
        values: 4x60
      - series: 'nixfleet_hosts_offline{fleet="shop", instance="a", channel="stable"}'
        values: 2x29 3x30
      - series: 'nixfleet_rejections_total{fleet="shop", instance="a", kind="report"}'
        values: 0x45 1x15
    alert_rule_test:
      - eval_time: 20m
        alertname: NixfleetRolloutStopped
      - eval_time: 20m
        alertname: NixfleetHostsBroken
      - eval_time: 20m
        alertname: NixfleetReleasesBlocked
      - eval_time: 20m
        alertname: NixfleetReleaseGoingStale
      - eval_time: 20m
        alertname: NixfleetHostsOffline
      - eval_time: 20m
        alertname: NixfleetRejections
      - eval_time: 50m
        alertname: NixfleetRolloutStopped
        exp_alerts:
          - exp_labels: { severity: page, fleet: shop, kind: halted }
            exp_annotations: { summary: 'A rollout in shop needs a person: halted.' }
      - eval_time: 50m
        alertname: NixfleetHostsBroken
        exp_alerts:
          - exp_labels: { severity: page, fleet: shop, kind: unhealthy }
            exp_annotations: { summary: 'Hosts in shop with the alert unhealthy: 3.' }
      - eval_time: 50m
        alertname: NixfleetReleasesBlocked
        exp_alerts:
          - exp_labels: { severity: ticket, fleet: shop, kind: source-unreadable }
            exp_annotations: { summary: 'shop gets no new releases: source-unreadable.' }
      - eval_time: 50m
        alertname: NixfleetReleaseGoingStale
        exp_alerts:
          - exp_labels: { severity: ticket, fleet: shop, channel: stable }
            exp_annotations: { summary: 'The signature of stable is stale, or soon will be. Check that CI signs.' }
      - eval_time: 50m
        alertname: NixfleetHostsOffline
        exp_alerts:
          - exp_labels: { severity: ticket, fleet: shop, channel: stable }
            exp_annotations: { summary: '30% of the hosts of stable are offline.' }
      - eval_time: 50m
        alertname: NixfleetRejections
        exp_alerts:
          - exp_labels: { severity: ticket, fleet: shop, kind: report }
            exp_annotations: { summary: 'shop rejected something that it was sent: report.' }
