# Rules for Prometheus 2.42 or later. docs/operations.md says what to do about each alert.
#
# A daemon that dies takes its series with it. `keep_firing_for` keeps a fault from looking repaired
# during a restart, and until IsisDaemonGone has fired.
groups:
  - name: isis-xdp
    rules:
      # A target is ours if its job's name says so, or if it has served our metrics within a day.
      - alert: IsisDaemonGone
        expr: |
          up{job=~".*isis.*"} == 0
            or (up == 0 and on (job, instance) max_over_time(isis_xdp_build_info[1d]))
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "isis-xdp on {{ $labels.instance }} does not answer, so its bonds are neither checked nor protected"

      # The hostname label comes and goes with an LSP, so it is no part of a bundle's identity.
      # A bundle that has vanished counts as having no members, as long as its exporter is there.
      # After a restart it may only be waiting for its refresh, so until the database is known to
      # be complete, it is compared only with what this run of the daemon has seen.
      - alert: IsisBundleLostCapacity
        expr: |
          (
            (
              max without (hostname) (isis_xdp_bundle_members)
                or
              0 * max without (hostname) (max_over_time(isis_xdp_bundle_members[1h]))
            ) < max without (hostname) (max_over_time(isis_xdp_bundle_members[1h]))
              and on (job, instance) isis_xdp_members
            or
            max without (hostname) (isis_xdp_bundle_bandwidth_bps)
              < max without (hostname) (max_over_time(isis_xdp_bundle_bandwidth_bps[1h]))
          ) unless on (job, instance) (isis_xdp_completeness_known == 0 or isis_xdp_lsps_missing > 0)
          or
          max without (hostname, started) (
            max_over_time((isis_xdp_bundle_members * on (job, instance) group_left (started) isis_xdp_run_info)[1h:1m])
              and on (job, instance, started) isis_xdp_run_info
          ) unless max without (hostname) (isis_xdp_bundle_members) >= max without (hostname, started) (
            max_over_time((isis_xdp_bundle_members * on (job, instance) group_left (started) isis_xdp_run_info)[1h:1m])
              and on (job, instance, started) isis_xdp_run_info
          )
          or
          max without (hostname) (isis_xdp_bundle_bandwidth_bps) < max without (hostname, started) (
            max_over_time((isis_xdp_bundle_bandwidth_bps * on (job, instance) group_left (started) isis_xdp_run_info)[1h:1m])
              and on (job, instance, started) isis_xdp_run_info
          )
        for: 2m
        keep_firing_for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The bundle from {{ $labels.originator }} to {{ $labels.neighbor }} has less capacity than within the last hour"

      # The daemon keeps the hour's losses itself, so that links need no series until they lose something.
      - alert: IsisLinkLostCapacity
        expr: max without (hostname) (isis_xdp_links_lost > 0 or isis_xdp_link_bandwidth_lost_bps > 0)
        for: 2m
        keep_firing_for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The links from {{ $labels.originator }} to {{ $labels.neighbor }} have less capacity than within the last hour"

      - alert: IsisRouterUnreachable
        expr: isis_xdp_router_unreachable
        for: 2m
        keep_firing_for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ with $labels.hostname }}{{ . }} ({{ $labels.originator }}){{ else }}{{ $labels.originator }}{{ end }} is cut off at level {{ $labels.level }}"

      # A link's bandwidth may have been set by hand, so a difference there is only a warning.
      - alert: IsisBondBandwidthDiffers
        expr: |
          isis_xdp_bond_verdict{verdict="bandwidth-mismatch"} == 1
            and ignoring (verdict, compared) isis_xdp_bond_compared{compared="bandwidth"}
        for: 1m
        keep_firing_for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The neighbour of {{ $labels.bond }} advertises another bandwidth than is usable here"

      - alert: IsisBondDisagrees
        expr: |
          isis_xdp_bond_verdict{verdict=~"advertised-more|advertised-fewer|member-mismatch|bandwidth-mismatch"} == 1
            unless ignoring (verdict, compared) isis_xdp_bond_compared{compared="bandwidth"}
        for: 1m
        keep_firing_for: 5m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.bond }} disagrees with its neighbour: {{ $labels.verdict }}"

      # It does not go by the verdict, which changes to `down` when the neighbour's hold time ends.
      - alert: IsisBondDown
        expr: |
          isis_xdp_bond_usable_members == 0
            unless ignoring (verdict) isis_xdp_bond_verdict{verdict="no-neighbor"} == 1
        for: 1m
        keep_firing_for: 5m
        labels:
          severity: critical
        annotations:
          summary: "No port of {{ $labels.bond }} is usable"

      # A finding has status OK if the configuration ignores it.
      - alert: IsisBondMemberDown
        expr: |
          max without (state) (isis_xdp_bond_member_state{state!~"usable|standby"})
            unless on (job, instance, member) label_replace(
              isis_xdp_finding{status="ok", code=~"member-down|member-slow|member-half-duplex|lacp-.*"},
              "member", "$1", "subject", "(.*)"
            )
        for: 2m
        keep_firing_for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.member }} of {{ $labels.bond }} carries no traffic"

      - alert: IsisBondRedundancyLost
        expr: |
          isis_xdp_finding{status!="ok", code=~"single-member|no-link-monitor|member-slow|member-half-duplex|member-receive-errors|lacp-.*|switch-.*"}
        for: 2m
        keep_firing_for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.subject }}: {{ $labels.code }}; run `isis-xdp check` for the remedy"

      # The daemon has already damped it.
      - alert: IsisBondMemberFailing
        expr: |
          isis_xdp_probe_state{state=~"down|lossy"}
            unless on (job, instance, member) label_replace(
              isis_xdp_finding{status="ok", code=~"member-dead|member-lossy|member-drops-.*"},
              "member", "$1", "subject", "(.*)"
            )
        keep_firing_for: 5m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.member }} of {{ $labels.bond }} is {{ $labels.state }} by its probes (direction: {{ $labels.direction }})"

      - alert: IsisBondMemberFlapping
        expr: increase(isis_xdp_bond_member_link_failures_total[15m]) >= 5
        keep_firing_for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.member }} of {{ $labels.bond }} keeps losing its link"

      # Whatever `isis-xdp check` would warn of. The severity is the finding's status.
      - alert: IsisFinding
        expr: isis_xdp_finding{status!="ok"}
        for: 5m
        keep_firing_for: 5m
        labels:
          severity: "{{ $labels.status }}"
        annotations:
          summary: "{{ $labels.subject }}: {{ $labels.code }}; run `isis-xdp check` for the remedy"

      # A listener that has just started needs one refresh interval, 15 minutes by default.
      - alert: IsisDatabaseIncomplete
        expr: isis_xdp_lsps_missing + isis_xdp_lsps_outdated > 0 or isis_xdp_lsps_incomplete > 0
        for: 30m
        keep_firing_for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $value }} LSPs are missing, out of date or not stored whole"

      - alert: IsisMapNearlyFull
        expr: isis_xdp_map_entries / isis_xdp_map_capacity >= 0.9
        for: 5m
        keep_firing_for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The {{ $labels.map }} map is {{ $value | humanizePercentage }} full"
