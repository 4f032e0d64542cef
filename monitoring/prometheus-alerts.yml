# None of these means that searches fail: whenever the shards cannot answer, the source does.
groups:
  - name: mico-os
    rules:
      - alert: MicoCopyNotReady
        expr: max by (index) (mico_copy_ready) == 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The source of {{ $labels.index }} has answered every search for half an hour. /_mico/status says why."
      - alert: MicoCopyLags
        expr: min by (index) (mico_lag_seconds) > 5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The copy of {{ $labels.index }} does not keep up with its source's writes."
      - alert: MicoShardsFail
        expr: >-
          sum by (index) (rate(mico_searches_total{reason=~"shard failure|backing off|error"}[5m]))
          / sum by (index) (rate(mico_searches_total[5m])) > 0.02
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Searches of the copy of {{ $labels.index }} fail, and fall back to the source."
      - alert: MicoOverlapLow
        expr: >-
          sum by (index) (increase(mico_overlap_sum[6h])) / sum by (index) (increase(mico_overlap_count[6h])) < 0.9
          and sum by (index) (increase(mico_overlap_count[6h])) >= 30
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "First pages of {{ $labels.index }} keep under 90% of the true hits."
      - alert: MicoNoSaving
        expr: max by (index) (mico_saving) < 1
        for: 1d
        labels: {severity: info}
        annotations:
          summary: "The engine does more work for {{ $labels.index }} than it would without mico-os."
