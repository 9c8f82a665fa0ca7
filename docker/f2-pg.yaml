source: ${SOURCE_URL}
target: ${TARGET_URL}
split: all
schedule: '* * * * *'
tables:
  - table: orders
