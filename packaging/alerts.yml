# Prometheus rules for isis-xdp. docs/operations.md says what to do about each.
groups:
  - name: isis-xdp
    rules:
      # The hostname label comes and goes with an LSP, so it is no part of a bundle's identity.
      # A bundle that has vanished counts as having no members, as long as its exporter is there.
      - alert: IsisBundleLostCapacity
        expr: |
          (
            max without (hostname) (isis_xdp_bundle_members)
              or
            0 * max without (hostname) (max_over_time(isis_xdp_bundle_members[1h]))
          ) < max without (hostname) (max_over_time(isis_xdp_bundle_members[1h]))
            and on (job, instance) isis_xdp_members
          or
          max without (hostname) (isis_xdp_bundle_bandwidth_bps)
            < max without (hostname) (max_over_time(isis_xdp_bundle_bandwidth_bps[1h]))
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "The bundle from {{ $labels.originator }} to {{ $labels.neighbor }} has less capacity than within the last hour"

      - alert: IsisBondDisagrees
        expr: isis_xdp_bond_verdict{verdict=~"advertised-more|advertised-fewer|member-mismatch|bandwidth-mismatch"} == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.bond }} disagrees with its neighbour: {{ $labels.verdict }}"

      # A listener that has just started needs one refresh interval, 15 minutes by default.
      - alert: IsisDatabaseIncomplete
        expr: isis_xdp_lsps_missing + isis_xdp_lsps_outdated > 0 or isis_xdp_lsps_incomplete > 0
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: "{{ $value }} LSPs are missing, out of date or not stored whole"

      - alert: IsisMapNearlyFull
        expr: isis_xdp_map_entries / isis_xdp_map_capacity >= 0.9
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The {{ $labels.map }} map is {{ $value | humanizePercentage }} full"
