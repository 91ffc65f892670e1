/* Messages between deferctl and a node. The answer to a command is any number of ADMIN_TEXT, and
 * then an ADMIN_REPLY. */
#pragma once

#include "cluster/messages/payload.h"

struct command_message {
    char argument[NAME_BYTES]; /* the name of a volume or a node, or a device; may be empty */
    char host[NAME_BYTES];     /* for a command about a volume's writer */
};

struct admin_text_message {
    struct payload text;
};

struct admin_reply_message {
    int result;
};
