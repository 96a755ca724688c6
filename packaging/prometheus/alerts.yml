# Example alert rules for nixfleet. They assume a scrape job called `nixfleet`.
# `page` means that releases are stuck or hosts are broken; `ticket` can wait for the morning.
groups:
  - name: nixfleet-service
    rules:
      - alert: NixfleetDown
        expr: absent(up{job="nixfleet"} == 1)
        for: 5m
        labels: { severity: page }
        annotations:
          summary: No nixfleet reconciler answers. Hosts stay as they are.

      - alert: NixfleetReconcilerDown
        expr: up{job="nixfleet"} == 0
        for: 15m
        labels: { severity: ticket }
        annotations:
          summary: The reconciler at {{ $labels.instance }} does not answer.

      - alert: NixfleetNoLeader
        expr: max by (fleet) (nixfleet_leader * nixfleet_ready) == 0
        for: 2m
        labels: { severity: page }
        annotations:
          summary: Nothing is decided in {{ $labels.fleet }}. Look at the bus and its disk.

      - alert: NixfleetTicksSlow
        expr: |
          rate(nixfleet_tick_duration_seconds_sum[10m])
            / rate(nixfleet_tick_duration_seconds_count[10m]) > 5
        for: 10m
        labels: { severity: ticket }
        annotations:
          summary: Ticks take over 5 s at {{ $labels.instance }}.

      - alert: NixfleetNotificationsFailing
        expr: max by (fleet, destination) (nixfleet_notifications_failing) == 1
        for: 10m
        labels: { severity: page }
        annotations:
          summary: Notifications do not reach {{ $labels.destination }}.

  # A standby that is cut off shows an old state, so only the leader's word counts here.
  - name: nixfleet-fleet
    rules:
      - alert: NixfleetRolloutStopped
        expr: |
          max by (fleet, kind) (
            nixfleet_alerts{kind=~"halted|rolled-back|compliance|stalled|old-agent"}
              and on (instance) nixfleet_leader == 1
          ) > 0
        for: 1m
        labels: { severity: page }
        annotations:
          summary: "A rollout in {{ $labels.fleet }} needs a person: {{ $labels.kind }}."

      - alert: NixfleetServerNeedsCare
        expr: |
          max by (fleet, kind) (
            nixfleet_alerts{kind=~"log-lost|bus-limit|logins-outdated|history-damaged"}
          ) > 0
        for: 1m
        labels: { severity: page }
        annotations:
          summary: "The server of {{ $labels.fleet }} needs a person: {{ $labels.kind }}."

      - alert: NixfleetHostsBroken
        expr: |
          max by (fleet, kind) (
            nixfleet_alerts{kind=~"silent|refused|suspended|host-failed|revert-failed|reboot-failed|unhealthy|unobservable"}
              and on (instance) nixfleet_leader == 1
          ) > 0
        for: 5m
        labels: { severity: page }
        annotations:
          summary: "Hosts in {{ $labels.fleet }} with the alert {{ $labels.kind }}: {{ $value }}."

      - alert: NixfleetReleasesBlocked
        expr: |
          max by (fleet, kind) (
            nixfleet_alerts{kind=~"release-rejected|source-unreadable"}
              and on (instance) nixfleet_leader == 1
          ) > 0
        for: 15m
        labels: { severity: ticket }
        annotations:
          summary: "{{ $labels.fleet }} gets no new releases: {{ $labels.kind }}."

      - alert: NixfleetReleaseGoingStale
        expr: |
          min by (fleet, channel) (
            nixfleet_release_fresh_seconds and on (instance) nixfleet_leader == 1
          ) < 1800
        for: 5m
        labels: { severity: ticket }
        annotations:
          summary: The signature of {{ $labels.channel }} is stale, or soon will be. Check that CI signs.

      - alert: NixfleetHostsOffline
        expr: |
          sum by (fleet, channel) (nixfleet_hosts_offline and on (instance) nixfleet_leader == 1)
            / sum by (fleet, channel) (nixfleet_hosts and on (instance) nixfleet_leader == 1) > 0.2
        for: 15m
        labels: { severity: ticket }
        annotations:
          summary: "{{ $value | humanizePercentage }} of the hosts of {{ $labels.channel }} are offline."

      - alert: NixfleetRejections
        expr: max by (fleet, kind) (increase(nixfleet_rejections_total{kind!="release"}[15m])) > 0
        labels: { severity: ticket }
        annotations:
          summary: "{{ $labels.fleet }} rejected something that it was sent: {{ $labels.kind }}."
