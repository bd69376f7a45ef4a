# What the image serves unless you mount your own file over /etc/coppice/coppice.yaml. The target admits loopback
# clients only, so to reach it from outside the container's network, give it `allow` or `chap`.
pool:
  devices:
    - {path: /var/lib/coppice/pool.img, size: 100GiB}
iscsi:
  portals: ["0.0.0.0:3260"]
management:
  token_file: /var/lib/coppice/token
volumes:
  disk0: {size: 10GiB}
targets:
  iqn.2026-12.local.coppice:default:
    luns: {0: disk0}
