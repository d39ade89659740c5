# For `promtool test rules`. Series have one value a minute; "1x9" is ten ones.
rule_files: [../../docker/prometheus/alerts.yml]
evaluation_interval: 1m

tests:
  - name: silence is an alert, unless the stream is paused, done or only just resumed
    interval: 1m
    input_series:
      - {series: 'nextshot_last_measurement_age_seconds{stream="silent"}', values: 0+60x15}
      - {series: 'nextshot_paused{stream="silent"}', values: 0x15}
      - {series: 'nextshot_done{stream="silent"}', values: 0x15}
      - {series: 'nextshot_last_measurement_age_seconds{stream="slow"}', values: 0+60x7 0+60x7}
      - {series: 'nextshot_paused{stream="slow"}', values: 0x15}
      - {series: 'nextshot_done{stream="slow"}', values: 0x15}
      - {series: 'nextshot_last_measurement_age_seconds{stream="paused"}', values: 0+60x15}
      - {series: 'nextshot_paused{stream="paused"}', values: 1x15}
      - {series: 'nextshot_done{stream="paused"}', values: 0x15}
      - {series: 'nextshot_last_measurement_age_seconds{stream="resumed"}', values: 0+60x15}
      - {series: 'nextshot_paused{stream="resumed"}', values: 1x12 0x2}
      - {series: 'nextshot_done{stream="resumed"}', values: 0x15}
      - {series: 'nextshot_last_measurement_age_seconds{stream="done"}', values: 0+60x15}
      - {series: 'nextshot_paused{stream="done"}', values: 0x15}
      - {series: 'nextshot_done{stream="done"}', values: 1x15}
    alert_rule_test:
      - {alertname: InstrumentSilent, eval_time: 9m, exp_alerts: []}
      - alertname: InstrumentSilent
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, stream: silent}
            exp_annotations: {summary: "silent: no measurement for ten minutes or more."}

  - name: a stream that stays due is an alert, unless it is measured in time or paused
    interval: 1m
    input_series:
      - {series: 'nextshot_last_measurement_age_seconds{stream="dead"}', values: 0+60x20}
      - {series: 'nextshot_paused{stream="dead"}', values: 0x20}
      - {series: 'nextshot_done{stream="dead"}', values: 1x20}
      - {series: 'nextshot_due{stream="dead"}', values: 0x11 1x8}
      - {series: 'nextshot_last_measurement_age_seconds{stream="served"}', values: 0+60x14 0+60x5}
      - {series: 'nextshot_paused{stream="served"}', values: 0x20}
      - {series: 'nextshot_done{stream="served"}', values: 1x20}
      - {series: 'nextshot_due{stream="served"}', values: 0x11 1x2 0x5}
      - {series: 'nextshot_last_measurement_age_seconds{stream="paused"}', values: 0+60x20}
      - {series: 'nextshot_paused{stream="paused"}', values: 1x20}
      - {series: 'nextshot_done{stream="paused"}', values: 1x20}
      - {series: 'nextshot_due{stream="paused"}', values: 1x20}
    alert_rule_test:
      - {alertname: InstrumentSilent, eval_time: 16m, exp_alerts: []}
      - alertname: InstrumentSilent
        eval_time: 17m
        exp_alerts:
          - exp_labels: {severity: warning, stream: dead}
            exp_annotations: {summary: "dead: no measurement for ten minutes or more."}

  - name: a lasting warning of lost lock is an alert, and a passing or another one is not
    interval: 1m
    input_series:
      - {series: 'nextshot_warning{stream="lost", code="lock_lost"}', values: 0x4 1x4}
      - {series: 'nextshot_warning{stream="blip", code="lock_lost"}', values: 0x8 1}
      - {series: 'nextshot_warning{stream="blip", code="at_edge"}', values: 1x9}
    alert_rule_test:
      - {alertname: LockLost, eval_time: 4m, exp_alerts: []}
      - alertname: LockLost
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: warning, stream: lost}
            exp_annotations:
              summary: "lost: readings contradicted the estimate; the system may have jumped."

  - name: a new restart of the search is an alert for ten minutes, and an old one or a reset is not
    interval: 1m
    input_series:
      - {series: 'nextshot_restarts{stream="jumped"}', values: 2x4 3x15}
      - {series: 'nextshot_restarts{stream="reset"}', values: 2x4 0x15}
    alert_rule_test:
      - {alertname: LockLost, eval_time: 4m, exp_alerts: []}
      - alertname: LockLost
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, stream: jumped}
            exp_annotations:
              summary: "jumped: readings contradicted the estimate; the system may have jumped."
      - {alertname: LockLost, eval_time: 16m, exp_alerts: []}

  - name: a poor fit most of the time is an alert, and a short or another warning is not
    interval: 1m
    input_series:
      - {series: 'nextshot_warning{stream="poor", code="poor_fit"}', values: 0x5 1 1 1 0 1 1 1 0 1}
      - {series: 'nextshot_warning{stream="blip", code="poor_fit"}', values: 0x11 1 1 0}
      - {series: 'nextshot_warning{stream="blip", code="outliers"}', values: 1x14}
    alert_rule_test:
      - {alertname: PoorFit, eval_time: 7m, exp_alerts: []}
      - alertname: PoorFit
        eval_time: 14m
        exp_alerts:
          - exp_labels: {severity: warning, stream: poor}
            exp_annotations:
              summary: "poor: no model explains the data, or the noise is understated."

  - name: a signal that stays away is an alert, and one that comes back at once is not
    interval: 1m
    input_series:
      - {series: 'nextshot_warning{stream="dark", code="no_signal"}', values: 0 0 1 0 1x4}
    alert_rule_test:
      - {alertname: NoSignal, eval_time: 5m, exp_alerts: []}
      - alertname: NoSignal
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, stream: dark}
            exp_annotations:
              summary: "dark: the readings show no signal; is a cable off?"

  - name: a backlog that stays is an alert, and a burst or a small one is not
    interval: 1m
    input_series:
      - {series: 'nextshot_backlog{stream="behind"}', values: 0+200x8}
      - {series: 'nextshot_backlog{stream="burst"}', values: 0x5 90000 50000 10000}
      - {series: 'nextshot_backlog{stream="busy"}', values: 20x8}
    alert_rule_test:
      - {alertname: Backlog, eval_time: 4m, exp_alerts: []}
      - alertname: Backlog
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, stream: behind}
            exp_annotations: {summary: "behind: the estimate is 1600 measurements behind."}

  - name: a failing journal is an alert at once, which ends after the disk recovers
    interval: 1m
    input_series:
      - {series: 'nextshot_journal_failing{stream="full"}', values: 0 0 1 0 0 0}
      - {series: 'nextshot_journal_failing{stream="sound"}', values: 0x5}
    alert_rule_test:
      - {alertname: JournalFailing, eval_time: 1m, exp_alerts: []}
      - alertname: JournalFailing
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, stream: full}
            exp_annotations: {summary: "full: measurements are not reaching the disk; is it full?"}
      - {alertname: JournalFailing, eval_time: 5m, exp_alerts: []}

  - name: a daemon that is gone or not ready is an alert, and one that restarts is not
    interval: 1m
    input_series:
      - {series: 'up{job="nextshot", instance="gone"}', values: 1 0x4}
      - {series: 'up{job="nextshot", instance="unready"}', values: 1x5}
      - {series: 'nextshot_ready{job="nextshot", instance="unready"}', values: 1 0x4}
      - {series: 'up{job="nextshot", instance="restarted"}', values: 1x4 0}
      - {series: 'up{job="other", instance="other"}', values: 0x5}
    alert_rule_test:
      - {alertname: DaemonUnavailable, eval_time: 2m, exp_alerts: []}
      - alertname: DaemonUnavailable
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, job: nextshot, instance: gone}
            exp_annotations: {summary: "gone is down or not ready; see its /readyz and its log."}
          - exp_labels: {severity: critical, job: nextshot, instance: unready}
            exp_annotations: {summary: "unready is down or not ready; see its /readyz and its log."}
