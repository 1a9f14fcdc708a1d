route:
  receiver: operators
  group_by: [unit, alertname]
  group_wait: 10s

receivers:
  - name: operators # add email_configs, webhook_configs or the like

inhibit_rules:
  # With the broker gone, a unit's silence is no news.
  - source_matchers: ['alertname="PlantwatchBrokerDisconnected"']
    target_matchers: ['alarm="silence"']
    equal: [unit]
