global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: neap
    static_configs:
      - targets: ["n1:7400", "n2:7400", "n3:7400"]
