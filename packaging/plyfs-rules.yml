# Alerts on the metrics of `plyfs status --prometheus`. Name this file under rule_files.
groups:
  - name: plyfs
    rules:
      - alert: PlyfsDown
        expr: plyfs_up == 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "The pool at {{ $labels.mount }} is not mounted, or its daemon does not answer"
      - alert: PlyfsDamaged
        expr: plyfs_state{state="damaged"} == 1
        labels:
          severity: critical
        annotations:
          summary: "Some data of {{ $labels.mount }} cannot be read"
      - alert: PlyfsNoRedundancy
        expr: plyfs_can_lose_disks == 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "One more failed disk would lose data of {{ $labels.mount }}"
      - alert: PlyfsNoDriveMayFail
        expr: plyfs_can_lose_drives == 0 and plyfs_can_lose_disks > 0
        for: 15m
        labels:
          severity: critical
        annotations:
          summary: "One failed drive or server would take too many disks of {{ $labels.mount }}"
      - alert: PlyfsDegraded
        expr: plyfs_state{state=~"degraded|rebuilding"} == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The pool at {{ $labels.mount }} is {{ $labels.state }}"
      - alert: PlyfsDiskUnwell
        expr: plyfs_disk_state{state=~"missing|hung|failing|full"} == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "Disk {{ $labels.disk }} is {{ $labels.state }}"
      - alert: PlyfsDiskErrors
        expr: plyfs_disk_new_errors > 0
        labels:
          severity: warning
        annotations:
          summary: "Disk {{ $labels.disk }} has errors that nobody has acknowledged"
      - alert: PlyfsDiskAboutToFail
        expr: plyfs_disk_smart_failing == 1
        labels:
          severity: critical
        annotations:
          summary: "SMART expects disk {{ $labels.disk }} to fail"
      - alert: PlyfsDiskHot
        expr: plyfs_disk_smart_hot == 1
        labels:
          severity: warning
        annotations:
          summary: "SMART finds disk {{ $labels.disk }} too warm or too cold"
      - alert: PlyfsDiskSlow
        expr: plyfs_disk_slow == 1
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "Disk {{ $labels.disk }} is far slower than the others"
      - alert: PlyfsMetadataDiskOutgrown
        expr: plyfs_disk_outgrown == 1
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "Disk {{ $labels.disk }} has too little room for the metadata"
      - alert: PlyfsLowSpace
        expr: plyfs_available_bytes / (plyfs_available_bytes + plyfs_used_bytes) < 0.05 and plyfs_writable == 1
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "The pool at {{ $labels.mount }} is nearly full"
      - alert: PlyfsWorkBlocked
        expr: plyfs_job_blocked > 0 or plyfs_failing_work > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "Background work on {{ $labels.mount }} cannot go on"
      - alert: PlyfsHookFailing
        expr: plyfs_hook_failing == 1
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "The on_change command of {{ $labels.mount }} does not work"
      - alert: PlyfsScrubOverdue
        expr: time() - plyfs_last_scrub_timestamp_seconds > 45 * 86400 and plyfs_last_scrub_timestamp_seconds > 0
        labels:
          severity: warning
        annotations:
          summary: "No scrub of {{ $labels.mount }} has finished for 45 days"
      - alert: PlyfsNeverScrubbed
        expr: plyfs_last_scrub_timestamp_seconds == 0
        for: 45d
        labels:
          severity: warning
        annotations:
          summary: "No scrub of {{ $labels.mount }} has ever finished"
