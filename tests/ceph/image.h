/*
 * Test fixture for a Defer cluster with a volume on a Ceph image. The tests in this folder run
 * under scripts/with-ceph, and share its Ceph cluster. Each test has its own image, whose name is
 * in $IMAGE.
 */
#pragma once

#include "ctl/drill/load.h"
#include "tests/system/rig.h"

#define CEPH_SUITE(name) TestSuite(name, .init = image_begin, .fini = image_end, .timeout = 240)

#define IMAGE_BYTES (32 * MIB)
#define SIZED "size = \"32M\"; "

void image_begin(void);
void image_end(void);

/*
 * Configures servers s and t, which use the Ceph user client.defer, and clients a, b and c. The
 * volume "vol" is on the image, and has the extra config keys `keys`. The volume "file" is a file
 * on s.
 */
void image_configure(const char *cluster, const char *keys);

/* Copies the image to vol.img, for rig_image_has(). */
void image_export(void);

bool image_is_served_by(const char *server);

/*
 * Creates a load of scattered writes through a client, in that client's own quarter of the volume.
 */
struct load *image_load(const char *client);

/* Runs all loads until each has `write_count` more acknowledged writes. No request may fail. */
void image_work(uint64_t write_count);

/* Stops sending requests, and waits for those in flight. */
void image_pause(void);

/* Pauses the loads and drains. The image must then have every acknowledged write. */
void image_audit(void);
