rule_files: [alerts.yml]
tests:
  - name: a bundle loses a member, bandwidth, or everything
    interval: 1m
    input_series:
      - { series: 'isis_xdp_members{job="j",instance="a"}', values: 9x100 }
      - { series: 'isis_xdp_bundle_members{job="j",instance="a",originator="shrinks",neighbor="n"}', values: 4x9 3x90 }
      - { series: 'isis_xdp_bundle_members{job="j",instance="a",originator="vanishes",neighbor="n"}', values: 4x9 stale }
      - { series: 'isis_xdp_bundle_bandwidth_bps{job="j",instance="a",originator="slows",neighbor="n"}', values: 200x9 110x90 }
      - { series: 'isis_xdp_bundle_members{job="j",instance="a",originator="grows",neighbor="n"}', values: 2x9 4x90 }
      - { series: 'isis_xdp_bundle_members{job="j",instance="a",originator="blips",neighbor="n"}', values: 4x12 3 4x80 }
      - { series: 'isis_xdp_bundle_members{job="j",instance="a",originator="is-named",neighbor="n"}', values: 4x9 stale }
      - { series: 'isis_xdp_bundle_members{job="j",instance="a",originator="is-named",neighbor="n",hostname="r1"}', values: _x10 4x90 }
      - { series: 'isis_xdp_bundle_members{job="j",instance="stops",originator="unseen",neighbor="n"}', values: 4x9 stale }
    alert_rule_test:
      - { eval_time: 9m, alertname: IsisBundleLostCapacity }
      - eval_time: 14m
        alertname: IsisBundleLostCapacity
        exp_alerts:
          - exp_labels: { severity: warning, job: j, instance: a, originator: shrinks, neighbor: n }
            exp_annotations: { summary: The bundle from shrinks to n has less capacity than within the last hour }
          - exp_labels: { severity: warning, job: j, instance: a, originator: vanishes, neighbor: n }
            exp_annotations: { summary: The bundle from vanishes to n has less capacity than within the last hour }
          - exp_labels: { severity: warning, job: j, instance: a, originator: slows, neighbor: n }
            exp_annotations: { summary: The bundle from slows to n has less capacity than within the last hour }
      - { eval_time: 80m, alertname: IsisBundleLostCapacity }

  - name: a bond disagrees
    interval: 1m
    input_series:
      - { series: 'isis_xdp_bond_verdict{bond="bond0",verdict="advertised-more"}', values: 0x4 1x10 }
      - { series: 'isis_xdp_bond_verdict{bond="bond1",verdict="not-advertised"}', values: 1x15 }
    alert_rule_test:
      - { eval_time: 4m, alertname: IsisBondDisagrees }
      - eval_time: 7m
        alertname: IsisBondDisagrees
        exp_alerts:
          - exp_labels: { severity: critical, bond: bond0, verdict: advertised-more }
            exp_annotations: { summary: "bond0 disagrees with its neighbour: advertised-more" }

  - name: the database stays incomplete
    interval: 1m
    input_series:
      - { series: 'isis_xdp_lsps_missing{instance="stuck"}', values: 2x60 }
      - { series: 'isis_xdp_lsps_outdated{instance="stuck"}', values: 1x60 }
      - { series: 'isis_xdp_lsps_missing{instance="starting"}', values: 50x15 0x45 }
      - { series: 'isis_xdp_lsps_outdated{instance="starting"}', values: 0x60 }
    alert_rule_test:
      - { eval_time: 20m, alertname: IsisDatabaseIncomplete }
      - eval_time: 35m
        alertname: IsisDatabaseIncomplete
        exp_alerts:
          - exp_labels: { severity: warning, instance: stuck }
            exp_annotations: { summary: "3 LSPs are missing, out of date or not stored whole" }

  - name: a map fills up
    interval: 1m
    input_series:
      - { series: 'isis_xdp_map_entries{map="members"}', values: 80x9 95x20 }
      - { series: 'isis_xdp_map_capacity{map="members"}', values: 100x30 }
    alert_rule_test:
      - { eval_time: 9m, alertname: IsisMapNearlyFull }
      - eval_time: 16m
        alertname: IsisMapNearlyFull
        exp_alerts:
          - exp_labels: { severity: warning, map: members }
            exp_annotations: { summary: The members map is 95% full }
