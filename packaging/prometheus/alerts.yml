# Alert rules for rmirror. They expect its daemons to be scraped by a job named rmirror.
groups:
  - name: rmirror
    rules:
      - alert: RmirrorDown
        expr: up{job="rmirror"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The daemon at {{ $labels.instance }} does not answer."
          action: "Look at its log. Its volumes and mirrors stand still while it is down."

      - alert: RmirrorRPOMissed
        expr: rmirror_lag_seconds > on (job, instance, group) group_left rmirror_rpo_seconds unless rmirror_mirror_memory_only == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The mirror of {{ $labels.group }} at {{ $labels.mirror }} is {{ $value | humanizeDuration }} behind."
          action: "Run rmirror status --watch on {{ $labels.instance }}. It names the reason or the bottleneck."

      - alert: RmirrorMirrorBroken
        expr: rmirror_mirror_state{state=~"failed|diverged"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The mirror of {{ $labels.group }} at {{ $labels.mirror }} has {{ $labels.state }}."
          action: "Run rmirror status on {{ $labels.instance }}. It names the next step."

      - alert: RmirrorMirrorDamaged
        expr: rmirror_mirror_damaged == 1
        labels: {severity: critical}
        annotations:
          summary: "Blocks of {{ $labels.group }} have changed on the disk of {{ $labels.mirror }}."
          action: "Run rmirror verify --repair on {{ $labels.instance }}, and check the mirror's disk."

      - alert: RmirrorGroupNotWorking
        expr: rmirror_working == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.group }} cannot work on {{ $labels.instance }}."
          action: "Run rmirror status there. A full or failing disk is the usual cause."

      - alert: RmirrorFenced
        expr: rmirror_role{role="fenced"} == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.group }} takes no writes on {{ $labels.instance }}, as another site has been promoted."
          action: "Move the applications to the new primary, and run rmirror demote here."

      - alert: RmirrorTooFewPeers
        expr: rmirror_quorum_state{state!="met"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Flushes of {{ $labels.group }} on {{ $labels.instance }} have too few peers, and are {{ $labels.state }}."
          action: "Bring the peers back. Meanwhile flushes reach only the local disk, or wait, as --when-alone says."

      - alert: RmirrorMirrorAway
        expr: rmirror_mirror_state{state="disconnected"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The mirror of {{ $labels.group }} at {{ $labels.mirror }} is disconnected."
          action: "Check the link and the mirror's daemon. The next write will miss the RPO."

      - alert: RmirrorPrimaryAway
        expr: rmirror_primary_connected == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "No primary feeds {{ $labels.group }} on {{ $labels.instance }}."
          action: "If the primary is lost, run rmirror promote --force here."

      - alert: RmirrorNoMirror
        expr: rmirror_mirrors == 0 and on (job, instance, group) rmirror_role{role="primary"} == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.group }} on {{ $labels.instance }} has no mirror with a disk."
          action: "Add one with rmirror vgchange --add-mirror."

      - alert: RmirrorHistoryShort
        expr: rmirror_history_reach_seconds < 0.5 * rmirror_history_limit_seconds and rmirror_history_size_bytes > 0.75 * rmirror_history_limit_bytes
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The history of {{ $labels.group }} on {{ $labels.instance }} is nearly full, and reaches back only {{ $value | humanizeDuration }}."
          action: "Raise --history-size. If the writes are a surprise, look at rmirror history before older points go."

      - alert: RmirrorHistoryDamaged
        expr: rmirror_history_damaged == 1
        labels: {severity: warning}
        annotations:
          summary: "Older points of {{ $labels.group }} on {{ $labels.instance }} do not restore."
          action: "Run rmirror history there, and check the disk."

      - alert: RmirrorStoreBehind
        expr: rmirror_store_lag_seconds > 900 or rmirror_store_working == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The object store of {{ $labels.group }} on {{ $labels.instance }} is damaged, or does not keep up."
          action: "Run rmirror status there. What the bucket lacks is only in that site's folder."

      - alert: RmirrorErrors
        expr: increase(rmirror_errors_total{level="error"}[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The daemon at {{ $labels.instance }} has logged errors."
          action: "Read its log."
