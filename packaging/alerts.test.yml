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

  - name: after a restart without state, only what this run has seen can be lost
    interval: 1m
    input_series:
      - { series: 'isis_xdp_members{job="j",instance="a"}', values: 9x100 }
      - { series: 'isis_xdp_run_info{job="j",instance="a",started="first"}', values: 1x9 stale }
      - { series: 'isis_xdp_run_info{job="j",instance="a",started="second"}', values: _x10 1x90 }
      - { series: 'isis_xdp_completeness_known{job="j",instance="a"}', values: 1x9 0x4 1x85 }
      - { series: 'isis_xdp_lsps_missing{job="j",instance="a"}', values: 0x9 stale _x4 3x14 0x70 }
      - { series: 'isis_xdp_bundle_members{job="j",instance="a",originator="relearnt",neighbor="n"}', values: 4x9 stale _x14 4x70 }
      - { series: 'isis_xdp_bundle_members{job="j",instance="a",originator="in-parts",neighbor="n"}', values: 4x9 stale 2x13 4x70 }
      - { series: 'isis_xdp_bundle_members{job="j",instance="a",originator="gone-meanwhile",neighbor="n"}', values: 4x9 stale }
      - { series: 'isis_xdp_bundle_members{job="j",instance="a",originator="goes-later",neighbor="n"}', values: 4x9 stale 4x5 stale }
      - { series: 'isis_xdp_bundle_bandwidth_bps{job="j",instance="a",originator="slows-later",neighbor="n"}', values: 200x16 110x80 }
    alert_rule_test:
      - { eval_time: 16m, alertname: IsisBundleLostCapacity }
      - eval_time: 22m
        alertname: IsisBundleLostCapacity
        exp_alerts:
          - &goes-later
            exp_labels: { severity: warning, job: j, instance: a, originator: goes-later, neighbor: n }
            exp_annotations: { summary: The bundle from goes-later to n has less capacity than within the last hour }
          - &slows-later
            exp_labels: { severity: warning, job: j, instance: a, originator: slows-later, neighbor: n }
            exp_annotations: { summary: The bundle from slows-later to n has less capacity than within the last hour }
      - eval_time: 35m
        alertname: IsisBundleLostCapacity
        exp_alerts:
          - *goes-later
          - *slows-later
          - exp_labels: { severity: warning, job: j, instance: a, originator: gone-meanwhile, neighbor: n }
            exp_annotations: { summary: The bundle from gone-meanwhile to n has less capacity than within the last hour }

  - name: a bond loses one port, or all, or has one that flaps
    interval: 1m
    input_series:
      - { series: 'isis_xdp_bond_usable_members{bond="dead"}', values: 2x4 0x10 }
      - { series: 'isis_xdp_bond_usable_members{bond="mistyped"}', values: 0x15 }
      - { series: 'isis_xdp_bond_verdict{bond="dead",verdict="no-neighbor"}', values: 0x15 }
      - { series: 'isis_xdp_bond_verdict{bond="mistyped",verdict="no-neighbor"}', values: 1x15 }
      - { series: 'isis_xdp_bond_member_state{bond="b",member="eth0",state="usable"}', values: 1x15 }
      - { series: 'isis_xdp_bond_member_state{bond="b",member="eth1",state="standby"}', values: 1x15 }
      - { series: 'isis_xdp_bond_member_state{bond="b",member="eth2",state="no-carrier"}', values: _x5 1 stale }
      - { series: 'isis_xdp_bond_member_state{bond="b",member="eth2",state="missing"}', values: _x6 1x9 }
      - { series: 'isis_xdp_bond_member_link_failures_total{bond="b",member="eth0"}', values: 0+2x15 }
      - { series: 'isis_xdp_bond_member_link_failures_total{bond="b",member="eth2"}', values: 40x4 41x10 }
    alert_rule_test:
      - { eval_time: 4m, alertname: IsisBondDown }
      - eval_time: 7m
        alertname: IsisBondDown
        exp_alerts:
          - exp_labels: { severity: critical, bond: dead }
            exp_annotations: { summary: No port of dead is usable }
      - eval_time: 7m
        alertname: IsisBondMemberDown
        exp_alerts:
          - exp_labels: { severity: warning, bond: b, member: eth2 }
            exp_annotations: { summary: eth2 of b carries no traffic }
      - eval_time: 7m
        alertname: IsisBondMemberFlapping
        exp_alerts:
          - exp_labels: { severity: warning, bond: b, member: eth0 }
            exp_annotations: { summary: eth0 of b keeps losing its link }

  - name: a member that fails its probes
    interval: 1m
    input_series:
      - { series: 'isis_xdp_probe_state{bond="b",member="eth0",state="up",direction="none"}', values: 1x5 }
      - { series: 'isis_xdp_probe_state{bond="b",member="eth1",state="unknown",direction="none"}', values: 1x5 }
      - { series: 'isis_xdp_probe_state{bond="b",member="eth2",state="down",direction="out"}', values: _x2 1 1 stale }
    alert_rule_test:
      - { eval_time: 1m, alertname: IsisBondMemberFailing }
      - eval_time: 3m
        alertname: IsisBondMemberFailing
        exp_alerts:
          - exp_labels: { severity: critical, bond: b, member: eth2, state: down, direction: out }
            exp_annotations: { summary: "eth2 of b is down by its probes (direction: out)" }
      - { eval_time: 10m, alertname: IsisBondMemberFailing }

  - name: a daemon dies while a member is failing, and another only restarts
    interval: 1m
    input_series:
      - { series: 'up{job="hosts",instance="dies"}', values: 1x9 0x30 }
      - { series: 'isis_xdp_build_info{job="hosts",instance="dies"}', values: 1x9 stale }
      - { series: 'isis_xdp_probe_state{job="hosts",instance="dies",bond="b",member="eth1",state="down",direction="out"}', values: 1x9 stale }
      - { series: 'up{job="hosts",instance="restarts"}', values: 1x9 0 1x29 }
      - { series: 'isis_xdp_build_info{job="hosts",instance="restarts"}', values: 1x9 stale 1x29 }
      - { series: 'isis_xdp_finding{job="hosts",instance="restarts",status="warning",code="not-attached",subject="eth0"}', values: 1x9 stale 1x29 }
      - { series: 'up{job="isis-xdp",instance="never-started"}', values: _x19 0x20 }
      - { series: 'up{job="node",instance="not-ours"}', values: 0x40 }
    alert_rule_test:
      - { eval_time: 11m, alertname: IsisDaemonGone }
      - eval_time: 13m
        alertname: IsisDaemonGone
        exp_alerts:
          - &dies
            exp_labels: { severity: critical, job: hosts, instance: dies }
            exp_annotations: { summary: "isis-xdp on dies does not answer, so its bonds are neither checked nor protected" }
      - eval_time: 13m
        alertname: IsisBondMemberFailing
        exp_alerts:
          - exp_labels: { severity: critical, job: hosts, instance: dies, bond: b, member: eth1, state: down, direction: out }
            exp_annotations: { summary: "eth1 of b is down by its probes (direction: out)" }
      - eval_time: 10m
        alertname: IsisFinding
        exp_alerts: &through-the-restart
          - exp_labels: { severity: warning, job: hosts, instance: restarts, status: warning, code: not-attached, subject: eth0 }
            exp_annotations: { summary: "eth0: not-attached; run `isis-xdp check` for the remedy" }
      - { eval_time: 12m, alertname: IsisFinding, exp_alerts: *through-the-restart }
      - eval_time: 35m
        alertname: IsisDaemonGone
        exp_alerts:
          - *dies
          - exp_labels: { severity: critical, job: isis-xdp, instance: never-started }
            exp_annotations: { summary: "isis-xdp on never-started does not answer, so its bonds are neither checked nor protected" }

  - name: redundancy is lost, or the finding is ignored
    interval: 1m
    input_series:
      - { series: 'isis_xdp_finding{status="warning",code="lacp-no-partner",subject="bond0"}', values: 1x10 }
      - { series: 'isis_xdp_finding{status="ok",code="single-member",subject="bond1"}', values: 1x10 }
      - { series: 'isis_xdp_finding{status="ok",code="member-down",subject="eth3"}', values: 1x10 }
      - { series: 'isis_xdp_bond_member_state{bond="bond2",member="eth3",state="no-carrier"}', values: 1x10 }
      - { series: 'isis_xdp_finding{status="ok",code="member-lossy",subject="eth4"}', values: 1x10 }
      - { series: 'isis_xdp_probe_state{bond="bond2",member="eth4",state="lossy",direction="in"}', values: 1x10 }
    alert_rule_test:
      - { eval_time: 5m, alertname: IsisBondMemberDown }
      - { eval_time: 5m, alertname: IsisBondMemberFailing }
      - eval_time: 3m
        alertname: IsisBondRedundancyLost
        exp_alerts:
          - exp_labels: { severity: warning, status: warning, code: lacp-no-partner, subject: bond0 }
            exp_annotations: { summary: "bond0: lacp-no-partner; run `isis-xdp check` for the remedy" }

  - name: any finding that is not OK
    interval: 1m
    input_series:
      - { series: 'isis_xdp_finding{status="ok",code="in-sync",subject="bond0"}', values: 1x10 }
      - { series: 'isis_xdp_finding{status="warning",code="not-attached",subject="eth0"}', values: 1x10 }
      - { series: 'isis_xdp_finding{status="warning",code="port-down",subject="eth1"}', values: 1x2 stale }
    alert_rule_test:
      - eval_time: 6m
        alertname: IsisFinding
        exp_alerts:
          - exp_labels: { severity: warning, status: warning, code: not-attached, subject: eth0 }
            exp_annotations: { summary: "eth0: not-attached; run `isis-xdp check` for the remedy" }

  - name: a bond disagrees
    interval: 1m
    input_series:
      - { series: 'isis_xdp_bond_verdict{bond="bond0",verdict="advertised-more"}', values: 0x4 1x10 }
      - { series: 'isis_xdp_bond_verdict{bond="bond1",verdict="not-advertised"}', values: 1x15 }
      - { series: 'isis_xdp_bond_compared{bond="bond0",compared="counts"}', values: 1x15 }
      - { series: 'isis_xdp_bond_verdict{bond="bond2",verdict="bandwidth-mismatch"}', values: 0x4 1x10 }
      - { series: 'isis_xdp_bond_compared{bond="bond2",compared="bandwidth"}', values: 1x15 }
    alert_rule_test:
      - eval_time: 7m
        alertname: IsisBondBandwidthDiffers
        exp_alerts:
          - exp_labels: { severity: warning, bond: bond2, verdict: bandwidth-mismatch }
            exp_annotations: { summary: The neighbour of bond2 advertises another bandwidth than is usable here }
      - { eval_time: 4m, alertname: IsisBondDisagrees }
      - eval_time: 7m
        alertname: IsisBondDisagrees
        exp_alerts:
          - exp_labels: { severity: critical, bond: bond0, verdict: advertised-more }
            exp_annotations: { summary: "bond0 disagrees with its neighbour: advertised-more" }

  - name: a link vanishes or slows, and a router is cut off
    interval: 1m
    input_series:
      - { series: 'isis_xdp_links_lost{originator="cut",neighbor="n",hostname="r1"}', values: _x4 1x10 }
      - { series: 'isis_xdp_link_bandwidth_lost_bps{originator="cut",neighbor="n",hostname="r1"}', values: _x4 100x10 }
      - { series: 'isis_xdp_links_lost{originator="slows",neighbor="n"}', values: _x4 0x10 }
      - { series: 'isis_xdp_link_bandwidth_lost_bps{originator="slows",neighbor="n"}', values: _x4 100x10 }
      - { series: 'isis_xdp_links_lost{originator="blips",neighbor="n"}', values: _x6 1 stale }
      - { series: 'isis_xdp_router_unreachable{level="2",originator="0000.0000.0003",hostname="r3"}', values: _x4 1x10 }
    alert_rule_test:
      - eval_time: 7m
        alertname: IsisLinkLostCapacity
        exp_alerts:
          - exp_labels: { severity: warning, originator: cut, neighbor: n }
            exp_annotations: { summary: The links from cut to n have less capacity than within the last hour }
          - exp_labels: { severity: warning, originator: slows, neighbor: n }
            exp_annotations: { summary: The links from slows to n have less capacity than within the last hour }
      - eval_time: 7m
        alertname: IsisRouterUnreachable
        exp_alerts:
          - exp_labels: { severity: warning, level: "2", originator: 0000.0000.0003, hostname: r3 }
            exp_annotations: { summary: r3 (0000.0000.0003) is cut off at level 2 }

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
