/* A volume on Ceph, at a server that may serve it: runs its authority while the election says so.
 */
#pragma once

#include "base/io/ceph_driver.h"
#include "nbdsrv/coordinator/coordinator.h"

struct post;

/* If it `is_vital`, is new to the server, and turns out at once to be unusable, it stops the io, as
 * any other backing store would fail the server's start. It lasts as long as the io. */
struct post *post_start(struct premises *premises, const struct conf_volume *volume,
                        struct ceph_driver *driver, bool is_vital);

const struct conf_volume *post_volume(const struct post *post);

/* As authority_visit(). */
void post_visit(struct post *post, struct link *link, const struct hello *hello);

void post_report(struct post *post, struct node_status *status);

/* As of the last heartbeat; 0 before the image has been opened. */
uint64_t post_image_size(const struct post *post);

/* For a server that is stopping: gives the volume up. Returns whether that is done. */
bool post_release(struct post *post);
