# A witness disk and a cluster shared volume for a failover cluster of two nodes. See attach-windows.md.
# Put each node's CHAP secret, of 12 to 16 bytes, in node1.secret and node2.secret, beside this file.
pool:
  devices:
    - {path: /var/lib/coppice/pool.img, size: 1TiB}
iscsi:
  portals: ["192.0.2.1:3260", "198.51.100.1:3260"]
management:
  token_file: /var/lib/coppice/token
volumes:
  # Thick, so that a full pool cannot cost the cluster its quorum.
  witness: {size: 1GiB, thick: true}
  csv1:
    size: 500GiB
    warn_at: 90%
    snapshots: {every: 4h, keep: {last: 6, daily: 14}}
targets:
  iqn.2026-12.com.example:cluster:
    allow:
      - iqn.1991-05.com.microsoft:node1.example.com
      - iqn.1991-05.com.microsoft:node2.example.com
    chap:
      - {user: node1, secret_file: node1.secret}
      - {user: node2, secret_file: node2.secret}
    luns: {0: witness, 1: csv1}
