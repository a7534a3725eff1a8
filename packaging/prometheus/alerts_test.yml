# For: promtool test rules alerts_test.yml
# In each test all is well at first, or not yet for long enough. Samples are a minute apart.
rule_files: [alerts.yml]
tests:
  - name: a daemon stops
    interval: 1m
    input_series:
      - {series: 'up{job="rmirror",instance="a"}', values: '1 0x5'}
      - {series: 'up{job="other",instance="z"}', values: '0x6'}
    promql_expr_test:
      - {expr: &firing 'count by (alertname) (ALERTS{alertstate="firing"})', eval_time: 1m, exp_samples: []}
      - expr: *firing
        eval_time: 2m
        exp_samples:
          - {labels: '{alertname="RmirrorDown"}', value: 1}
  - name: one mirror falls behind, after a spike that passes
    interval: 1m
    input_series:
      - {series: 'rmirror_rpo_seconds{job="rmirror",instance="a",group="db"}', values: '1x6'}
      - {series: 'rmirror_lag_seconds{job="rmirror",instance="a",group="db",mirror="b"}', values: '0 9 0 2 62 122'}
      - {series: 'rmirror_lag_seconds{job="rmirror",instance="a",group="db",mirror="c"}', values: '0.9x6'}
      - {series: 'rmirror_lag_seconds{job="rmirror",instance="a",group="db",mirror="ram"}', values: '9x6'}
      - {series: 'rmirror_mirror_memory_only{job="rmirror",instance="a",group="db",mirror="ram"}', values: '1x6'}
      - {series: 'rmirror_mirror_memory_only{job="rmirror",instance="a",group="db",mirror="b"}', values: '0x6'}
    promql_expr_test:
      - {expr: *firing, eval_time: 3m, exp_samples: []}
      - expr: *firing
        eval_time: 4m
        exp_samples:
          - {labels: '{alertname="RmirrorRPOMissed"}', value: 1}
  - name: mirrors break
    interval: 1m
    input_series:
      - {series: 'rmirror_mirror_state{job="rmirror",instance="a",group="db",mirror="b",state="failed"}', values: '0 1x5'}
      - {series: 'rmirror_mirror_state{job="rmirror",instance="a",group="db",mirror="c",state="diverged"}', values: '0 1x5'}
      - {series: 'rmirror_mirror_state{job="rmirror",instance="a",group="db",mirror="d",state="catching-up"}', values: '1x6'}
      - {series: 'rmirror_mirror_damaged{job="rmirror",instance="a",group="db",mirror="b"}', values: '0 0 1'}
    promql_expr_test:
      - {expr: *firing, eval_time: 1m, exp_samples: []}
      - expr: *firing
        eval_time: 2m
        exp_samples:
          - {labels: '{alertname="RmirrorMirrorBroken"}', value: 2}
          - {labels: '{alertname="RmirrorMirrorDamaged"}', value: 1}
  - name: a group stops
    interval: 1m
    input_series:
      - {series: 'rmirror_working{job="rmirror",instance="a",group="db"}', values: '1 0x5'}
      - {series: 'rmirror_role{job="rmirror",instance="a",group="db",role="fenced"}', values: '0 0 1'}
      - {series: 'rmirror_errors_total{level="error"}', values: '0 0 1'}
      - {series: 'rmirror_errors_total{level="warning"}', values: '0+9x5'}
    promql_expr_test:
      - {expr: *firing, eval_time: 1m, exp_samples: []}
      - expr: *firing
        eval_time: 2m
        exp_samples:
          - {labels: '{alertname="RmirrorGroupNotWorking"}', value: 1}
          - {labels: '{alertname="RmirrorFenced"}', value: 1}
          - {labels: '{alertname="RmirrorErrors"}', value: 1}
  - name: a link stays down
    interval: 1m
    input_series:
      - {series: 'rmirror_mirror_state{job="rmirror",instance="a",group="db",mirror="b",state="disconnected"}', values: '0 1x9'}
      - {series: 'rmirror_primary_connected{group="db"}', values: '1 0x9'}
    promql_expr_test:
      - {expr: *firing, eval_time: 5m, exp_samples: []}
      - expr: *firing
        eval_time: 6m
        exp_samples:
          - {labels: '{alertname="RmirrorMirrorAway"}', value: 1}
          - {labels: '{alertname="RmirrorPrimaryAway"}', value: 1}
  - name: a primary has no mirror, as a mirror need not
    interval: 1m
    input_series:
      - {series: 'rmirror_mirrors{job="rmirror",instance="a",group="db"}', values: '0x20'}
      - {series: 'rmirror_role{job="rmirror",instance="a",group="db",role="primary"}', values: '1x20'}
      - {series: 'rmirror_mirrors{job="rmirror",instance="a",group="web"}', values: '0x20'}
      - {series: 'rmirror_role{job="rmirror",instance="a",group="web",role="primary"}', values: '0x20'}
    promql_expr_test:
      - {expr: *firing, eval_time: 14m, exp_samples: []}
      - expr: *firing
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="RmirrorNoMirror"}', value: 1}
  - name: a young history fills up
    interval: 1m
    input_series:
      - {series: 'rmirror_history_reach_seconds{job="rmirror",instance="a",group="db"}', values: '3600x20'}
      - {series: 'rmirror_history_limit_seconds{job="rmirror",instance="a",group="db"}', values: '86400x20'}
      - {series: 'rmirror_history_size_bytes{job="rmirror",instance="a",group="db"}', values: '10x9 90x10'}
      - {series: 'rmirror_history_limit_bytes{job="rmirror",instance="a",group="db"}', values: '100x20'}
      - {series: 'rmirror_history_damaged{job="rmirror",instance="a",group="db"}', values: '0x14 1'}
    promql_expr_test:
      - {expr: *firing, eval_time: 14m, exp_samples: []}
      - expr: *firing
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="RmirrorHistoryShort"}', value: 1}
          - {labels: '{alertname="RmirrorHistoryDamaged"}', value: 1}
  - name: object stores stand still
    interval: 1m
    input_series:
      - {series: 'rmirror_store_lag_seconds{job="rmirror",instance="a",group="db"}', values: '840+60x9'}
      - {series: 'rmirror_store_working{job="rmirror",instance="a",group="web"}', values: '1 1 0x9'}
    promql_expr_test:
      - {expr: *firing, eval_time: 6m, exp_samples: []}
      - expr: *firing
        eval_time: 7m
        exp_samples:
          - {labels: '{alertname="RmirrorStoreBehind"}', value: 2}
  - name: flushes fall back to the local disk
    interval: 1m
    input_series:
      - {series: 'rmirror_quorum_state{group="db",state="met"}', values: '1 1 0x5'}
      - {series: 'rmirror_quorum_state{group="db",state="alone"}', values: '0 0 1x5'}
    promql_expr_test:
      - {expr: *firing, eval_time: 2m, exp_samples: []}
      - expr: *firing
        eval_time: 3m
        exp_samples:
          - {labels: '{alertname="RmirrorTooFewPeers"}', value: 1}
