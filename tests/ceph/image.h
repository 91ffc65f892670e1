/*
 * The tests of this folder run under scripts/with-ceph, and share its cluster. Each has an image of
 * its own, which shell commands find in $IMAGE.
 */
#pragma once

#include "ctl/drill/load.h"
#include "tests/system/rig.h"

#define CEPH_SUITE(name) TestSuite(name, .init = image_begin, .fini = image_end, .timeout = 240)

#define IMAGE_BYTES (32 * MIB)
#define SIZED "size = \"32M\"; "

void image_begin(void);
void image_end(void);

/* Servers s and t, as client.defer, and clients a, b and c. The volume "vol" is on the image, with
 * these further keys, and "file" is a file of s. */
void image_configure(const char *cluster, const char *keys);

/* Copies the image to vol.img, for rig_image_has(). */
void image_export(void);

bool image_is_served_by(const char *server);

/* Scattered writes through a client, in a quarter of the volume that is that client's. */
struct load *image_load(const char *client);

/* Runs all loads until each has had so many more writes answered. None may fail. */
void image_work(uint64_t write_count);

/* Lets the requests in flight end, and sends no more. */
void image_pause(void);

/* Ends the loads and drains. The image must have every answered write. */
void image_audit(void);
