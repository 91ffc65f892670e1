/* Reads the keys that name a volume's backing store and the servers that may serve it. */
#pragma once

#include "base/io/ceph_driver.h"
#include "conf/keys.h"

enum backing_kind backing_kind_of(const char *backing);

/* Parses "rbd:POOL/IMAGE" or "rbd:POOL/NAMESPACE/IMAGE". */
bool backing_parse_rbd(const char *backing, struct ceph_name *name, struct failure *failure);

/* Fails, with the reason, if the volume is on Ceph and this build has no librbd. */
bool backing_is_supported(const struct conf_volume *volume, struct failure *failure);

/* Reads `backing`, `server` and `standby`. The servers and the volume's other keys must be read
 * first. */
bool backing_read(struct reader *reader, const config_setting_t *group, const struct conf *conf,
                  struct conf_volume *volume);
