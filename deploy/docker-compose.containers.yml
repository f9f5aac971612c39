# For clients that run in other containers on this project's network, and follow the addresses that the nodes give out.
# In this directory, with either of the other two files:
#
#   docker compose -f docker-compose.yml -f docker-compose.containers.yml up
#
# The published ports still work, for clients on the host that keep to the endpoints they were given.

services:
  n1:
    environment:
      NEAP_ADVERTISE: n1:7400
      NEAP_ETCD_ADVERTISE: n1:2379
  n2:
    environment:
      NEAP_ADVERTISE: n2:7400
      NEAP_ETCD_ADVERTISE: n2:2379
  n3:
    environment:
      NEAP_ADVERTISE: n3:7400
      NEAP_ETCD_ADVERTISE: n3:2379
