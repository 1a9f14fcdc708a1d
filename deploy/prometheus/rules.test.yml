# promtool test rules rules.test.yml
rule_files: [rules.yml]
evaluation_interval: 1m

tests:
  - name: an alarm fires with its message until it is shelved
    interval: 1m
    input_series:
      - series: 'plantwatch_alarm_active{unit="u",alarm="process",category="process",priority="high",tag="T1"}'
        values: 0 1 1 0
      - series: 'plantwatch_alarm_info{unit="u",alarm="process",state="new",message="T1 is high."}'
        values: _ 1 stale
      - series: 'plantwatch_alarm_info{unit="u",alarm="process",state="acknowledged",message="T1 is high."}'
        values: _ _ 1 stale
      - series: 'plantwatch_alarm_info{unit="u",alarm="process",state="shelved",message="T1 is high."}'
        values: _ _ _ 1
      - series: 'plantwatch_alarms_raised_total{unit="u",category="process"}'
        values: 0 1 1 1
    alert_rule_test:
      - eval_time: 0m
        alertname: PlantwatchAlarm
      - eval_time: 2m
        alertname: PlantwatchAlarm
        exp_alerts:
          - exp_labels: { unit: u, alarm: process, category: process, priority: high, tag: T1, message: T1 is high., severity: critical }
            exp_annotations:
              summary: "u: T1 is high."
      - eval_time: 3m
        alertname: PlantwatchAlarm
      - eval_time: 3m
        alertname: PlantwatchBriefAlarm

  - name: a lasting state is a notice, and calls nobody out
    interval: 1m
    input_series:
      - series: 'plantwatch_alarm_active{unit="u",alarm="drift:T1",category="drift",priority="low",tag="T1"}'
        values: 1 1
      - series: 'plantwatch_alarm_info{unit="u",alarm="drift:T1",state="new",message="T1 has stayed high."}'
        values: 1 1
    alert_rule_test:
      - eval_time: 1m
        alertname: PlantwatchAlarm
        exp_alerts:
          - exp_labels: { unit: u, alarm: "drift:T1", category: drift, priority: low, tag: T1, message: T1 has stayed high., severity: info }
            exp_annotations:
              summary: "u: T1 has stayed high."

  - name: an alarm between two scrapes is not missed
    interval: 1m
    input_series:
      - series: 'plantwatch_alarms_raised_total{unit="u",category="leak"}'
        values: 0 0 1x9
    alert_rule_test:
      - eval_time: 3m
        alertname: PlantwatchBriefAlarm
        exp_alerts:
          - exp_labels: { unit: u, category: leak, severity: info }
            exp_annotations:
              summary: "u: an alarm came and went between two scrapes. See `plantwatch ctl events`."
      - eval_time: 9m
        alertname: PlantwatchBriefAlarm

  - name: a restart is passed over, but not an outage
    interval: 1m
    input_series:
      - series: 'up{job="plantwatch"}'
        values: 1 0 1 0x3
    alert_rule_test:
      - eval_time: 2m
        alertname: PlantwatchDown
      - eval_time: 5m
        alertname: PlantwatchDown
        exp_alerts:
          - exp_labels: { job: plantwatch, severity: critical }
            exp_annotations:
              summary: "plantwatch does not answer, so nothing is watched."

  - name: under any job name, for as long as it is down, and no other target
    interval: 1m
    input_series:
      - series: 'up{job="pods", instance="a"}'
        values: 1 1 0x200
      - series: 'plantwatch_unit_ready{job="pods", instance="a", unit="mixer"}'
        values: 1 1 stale
      - series: 'up{job="pods", instance="other"}'
        values: 0x202
    alert_rule_test:
      - eval_time: 1m
        alertname: PlantwatchDown
      - eval_time: 200m
        alertname: PlantwatchDown
        exp_alerts:
          - exp_labels: { job: pods, instance: a, severity: critical }
            exp_annotations:
              summary: "plantwatch does not answer, so nothing is watched."

  - name: nothing is scraped at all
    interval: 1m
    alert_rule_test:
      - eval_time: 5m
        alertname: PlantwatchDown
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: "plantwatch does not answer, so nothing is watched."

  - name: a lost OPC UA server gives one alert, and a webhook that is down another
    interval: 1m
    input_series:
      - series: 'plantwatch_opcua_connected{unit="u"}'
        values: 0x12
      - series: 'plantwatch_unit_ready{unit="u"}'
        values: 0x12
      - series: 'plantwatch_webhook_waiting_events{unit="u"}'
        values: 2x12
    alert_rule_test:
      - eval_time: 2m
        alertname: PlantwatchServerDisconnected
        exp_alerts:
          - exp_labels: { unit: u, severity: critical }
            exp_annotations:
              summary: "u has no session with its OPC UA server. `plantwatch ctl` says why."
      - eval_time: 2m
        alertname: PlantwatchUnitNotReady
      - eval_time: 6m
        alertname: PlantwatchWebhookFailing
        exp_alerts:
          - exp_labels: { unit: u, severity: warning }
            exp_annotations:
              summary: "u has events that its webhook does not take."

  - name: a lost broker gives one alert, and a full disk another
    interval: 1m
    input_series:
      - series: 'plantwatch_broker_connected{unit="u"}'
        values: 0x2 1x9
      - series: 'plantwatch_unit_ready{unit="u"}'
        values: 0x12
      - series: 'plantwatch_outbox_events{unit="u"}'
        values: 2x12
    alert_rule_test:
      - eval_time: 2m
        alertname: PlantwatchBrokerDisconnected
        exp_alerts:
          - exp_labels: { unit: u, severity: critical }
            exp_annotations:
              summary: "u has no connection to its broker."
      - eval_time: 2m
        alertname: PlantwatchUnitNotReady
      - eval_time: 5m
        alertname: PlantwatchUnitNotReady
        exp_alerts:
          - exp_labels: { unit: u, severity: critical }
            exp_annotations:
              summary: "u cannot store or judge samples. `plantwatch ctl` says why."
      - eval_time: 6m
        alertname: PlantwatchEventsUndelivered
      - eval_time: 9m
        alertname: PlantwatchEventsUndelivered
        exp_alerts:
          - exp_labels: { unit: u, severity: warning }
            exp_annotations:
              summary: "u has events that its broker does not confirm."

  - name: a unit that falls behind
    interval: 1m
    input_series:
      - series: 'plantwatch_lag_seconds{unit="u"}'
        values: 0 120x9
      - series: 'plantwatch_store_bytes{unit="u"}'
        values: 1 90x9
      - series: 'plantwatch_store_limit_bytes{unit="u"}'
        values: 100x10
    alert_rule_test:
      - eval_time: 3m
        alertname: PlantwatchBehind
      - eval_time: 7m
        alertname: PlantwatchBehind
        exp_alerts:
          - exp_labels: { unit: u, severity: warning }
            exp_annotations:
              summary: "u is 2m 0s behind its samples."
      - eval_time: 7m
        alertname: PlantwatchStoreFilling
        exp_alerts:
          - exp_labels: { unit: u, severity: warning }
            exp_annotations:
              summary: "u has used 90% of its store."

  - name: bad data alerts only if it goes on
    interval: 1m
    input_series:
      - series: 'plantwatch_samples_total{unit="u"}'
        values: 0+50x30
      - series: 'plantwatch_missed_samples_total{unit="u"}'
        values: 0+10x30
      - series: 'plantwatch_samples_total{unit="v"}'
        values: 0+60x30
      - series: 'plantwatch_missed_samples_total{unit="v"}'
        values: 0 1x29
      - series: 'plantwatch_rejected_total{unit="u",reason="late"}'
        values: 0+1x30
      - series: 'plantwatch_rejected_total{unit="u",reason="repeated"}'
        values: 0+1x30
      - series: 'plantwatch_rejected_total{unit="v",reason="late"}'
        values: 0 1x29
    alert_rule_test:
      - eval_time: 20m
        alertname: PlantwatchSamplesMissing
        exp_alerts:
          - exp_labels: { unit: u, severity: warning }
            exp_annotations:
              summary: "u has gaps: over 5% of its samples did not come."
      - eval_time: 20m
        alertname: PlantwatchMessagesRejected
        exp_alerts:
          - exp_labels: { unit: u, reason: late, severity: warning }
            exp_annotations:
              summary: "u keeps rejecting messages (late). The log has examples."

  - name: a unit that does less than it was asked
    interval: 1m
    input_series:
      - series: 'plantwatch_reload_failed{unit="u"}'
        values: 0 1x20
      - series: 'plantwatch_unit_state{unit="u",state="learning"}'
        values: 1x20
      - series: 'plantwatch_slow_work_failures_total{unit="u",stage="reconcile"}'
        values: 1+1x20
    alert_rule_test:
      - eval_time: 1m
        alertname: PlantwatchReloadFailed
        exp_alerts:
          - exp_labels: { unit: u, severity: warning }
            exp_annotations:
              summary: "u keeps its old settings, and would not start with the new."
      - eval_time: 11m
        alertname: PlantwatchLearning
        exp_alerts:
          - exp_labels: { unit: u, state: learning, severity: info }
            exp_annotations:
              summary: "u is learning normal operation, and its process is not watched yet."
      - eval_time: 20m
        alertname: PlantwatchSlowWorkFailing
        exp_alerts:
          - exp_labels: { unit: u, stage: reconcile, severity: warning }
            exp_annotations:
              summary: "u: the reconcile stage's side calculations keep failing."
