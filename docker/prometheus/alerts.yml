groups:
  - name: nextshot
    rules:
      # The wait also gives an instrument five minutes to start again after a long pause.
      - alert: InstrumentSilent
        expr: >-
          nextshot_last_measurement_age_seconds > 300
          and nextshot_paused == 0 and (nextshot_done == 0 or nextshot_due == 1)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.stream }}: no measurement for ten minutes or more."

      # A fast stream loses lock and searches again between two scrapes, which only the count of
      # restarts shows. A stream that cannot recover keeps its warning.
      - alert: LockLost
        expr: >-
          max without (code) (avg_over_time(nextshot_warning{code="lock_lost"}[2m]) > 0.5)
          or nextshot_restarts > min_over_time(nextshot_restarts[10m])
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.stream }}: readings contradicted the estimate; the system may have jumped."

      # An average, since the warning of a marginal fit comes and goes.
      - alert: PoorFit
        expr: max without (code) (avg_over_time(nextshot_warning{code="poor_fit"}[5m]) > 0.5)
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.stream }}: no model explains the data, or the noise is understated."

      - alert: NoSignal
        expr: max without (code) (nextshot_warning{code="no_signal"}) == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.stream }}: the readings show no signal; is a cable off?"

      - alert: Backlog
        expr: nextshot_backlog > 100
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.stream }}: the estimate is {{ $value }} measurements behind."

      # It fires at once, and holds between the failures of a disk that is nearly full.
      - alert: JournalFailing
        expr: max_over_time(nextshot_journal_failing[2m]) == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.stream }}: measurements are not reaching the disk; is it full?"

      # A daemon that is gone has no metrics, so every rule above would fall quiet.
      - alert: DaemonUnavailable
        expr: up{job="nextshot"} == 0 or nextshot_ready == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is down or not ready; see its /readyz and its log."
