/* Starts a client's volume, and handles the events from its server and its stream. */
#pragma once

#include "client/volume.h"

/* The volume lives as long as the I/O loop, and becomes the `user` of `member`. */
void volume_start(struct client_context *context, struct member_volume *member);

/* These implement `struct volume_handler`. */
void volume_begin_session(struct member_volume *member);
void volume_describe(struct member_volume *member, const struct volume_message *message);
void volume_take_stream(struct member_volume *member, struct primary *primary);
enum handler_result volume_take_message(struct member_volume *member,
                                        const struct message *message);
