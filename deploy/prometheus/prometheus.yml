global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [rules.yml]

scrape_configs:
  - job_name: covrx
    static_configs:
      - targets: ["127.0.0.1:9550"]  # and 127.0.0.1:9560 for a network of sites
