source: ${SOURCE_URL}
target: ${TARGET_URL}
split: all
schedule: '* * * * *'
metrics-port: 9464
metrics-address: 0.0.0.0
tables:
  - table: orders
