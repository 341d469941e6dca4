name: relevance
description: Recent activities, lifted by likes, comments and the viewer's affinity.
window: 336h
candidates: 20000
features:
  - name: recency
    expr: exp_decay(age, duration("24h"))
    weight: 2
  - name: likes
    expr: log1p(features.likes)
    weight: 0.6
  - name: comments
    expr: log1p(features.comments)
    weight: 0.9
  - name: affinity
    expr: affinity
    weight: 2
