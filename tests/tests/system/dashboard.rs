//! The Grafana dashboard's queries, against the real Prometheus. Grafana itself is not run.

use isis_tests::{
    becomes,
    bundle::Routed,
    daemon::{Daemon, rows},
    domain::Domain,
    frames::*,
    needs,
    prometheus::Prometheus,
    until,
    wire::Wire,
    workspace,
};
use serde_json::Value;

/// As Grafana would fill them in.
fn with_variables(expression: &Value) -> String {
    let values = [("$job", "isis"), ("$instance", ".+"), ("$__rate_interval", "5m")];
    let expression = expression.as_str().unwrap().to_owned();
    values.iter().fold(expression, |text, (variable, value)| text.replace(variable, value))
}

/// Every fault that a panel is for happens, so that a query that can find nothing fails.
#[test]
fn every_panel_has_something_to_show() {
    needs!("root", "nft", "prometheus");
    let dashboard = std::fs::read(workspace().join("packaging/grafana-dashboard.json")).unwrap();
    let dashboard: Value = serde_json::from_slice(&dashboard).unwrap();
    let lab @ Routed { host, router, table, .. } = &Routed::new(None);
    let mut config = format!("settle = '0s'\n{table}probe.protect = true");
    // One of these stays without a neighbour, and the other goes down.
    for port in ["eth8", "eth9"] {
        host.cable(port, router, port);
        config += &format!("\n[[bundle]]\nname = 'lag-{port}'\nmembers = ['{port}']");
    }
    let _daemon = Daemon::configured(host, &config, "");
    let prometheus = Prometheus::start(host, &["127.0.0.1:9669"]);
    let (wire, mut domain) = (Wire::sending(router, "eth0"), Domain::grid(2));
    domain.join([1, 0xaa], 3, 10.0);
    wire.send(&hello_to(1, 0xaa));
    wire.send_all(&domain.flood());
    host.await_probes(["up"; 3]);
    becomes(|| prometheus.query("isis_xdp_members")["data"]["result"][0]["value"][1].clone(), "19");

    domain.join([1, 2], 3, 100.0);
    domain.withdraw([1, 3]);
    domain.withdraw([2, 4]);
    wire.send_all(&domain.flood());
    let mut damaged = lsp(7, 1, &[hostname("r7")]).frame();
    *damaged.last_mut().unwrap() ^= 1;
    wire.send(&damaged);
    lab.break_member(2, "out", "");
    Wire::sending(router, "eth9").send(&lldp(9));
    until(|| host.fetch("/metrics"), |metrics| metrics.contains("lldp_info{"));
    router.ip("link set eth9 down");

    let panels = rows(&dashboard["panels"]).iter().filter(|panel| panel["type"] != "row");
    assert!(panels.clone().count() > 20);
    for panel in panels {
        assert!(!rows(&panel["targets"]).is_empty());
        for target in rows(&panel["targets"]) {
            let is_above_zero =
                |series: &Value| series["value"][1].as_str().unwrap().parse::<f64>().unwrap() > 0.0;
            let (_, answer) = until(
                || (&panel["title"], prometheus.query(&with_variables(&target["expr"]))),
                |(_, answer)| {
                    answer["data"]["result"]
                        .as_array()
                        .is_some_and(|all| all.iter().any(is_above_zero))
                },
            );
            let legend = target["legendFormat"].as_str().unwrap_or_default();
            for label in legend.split("{{").skip(1).filter_map(|rest| rest.split("}}").next()) {
                assert!(
                    answer["data"]["result"][0]["metric"][label].is_string(),
                    "{legend}: {answer}"
                );
            }
        }
    }
    let variables = rows(&dashboard["templating"]["list"]).iter();
    let variables = Vec::from_iter(variables.filter(|variable| variable["type"] == "query"));
    assert_eq!(variables.len(), 2);
    for variable in variables {
        let query = with_variables(&variable["query"]);
        let (series, label) =
            query["label_values(".len()..query.len() - 1].rsplit_once(", ").unwrap();
        assert!(
            prometheus.query(series)["data"]["result"][0]["metric"][label].is_string(),
            "{query}"
        );
    }
}
