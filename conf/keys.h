/* Reads one libconfig group into a struct, as described by a table of its keys. */
#pragma once

#include "conf/conf.h"

#include <libconfig.h>

enum key_type {
    KEY_NAME,     /* char[NAME_BYTES] */
    KEY_TEXT,     /* char[CONF_PATH_BYTES] */
    KEY_PATH,     /* the same, resolved against the config's folder */
    KEY_FILE,     /* struct conf_file */
    KEY_ADDRESS,  /* struct address */
    KEY_SIZE,     /* uint64_t, from `least` to `most` */
    KEY_DURATION, /* uint64_t, from `least` to `most` */
    KEY_COUNT,    /* unsigned, from `least` to `most` */
    KEY_FLAG,     /* bool */
    KEY_CHOICE,   /* an enum, by `choices` */
    KEY_OTHER,    /* the caller reads it */
};

struct key {
    const char *name; /* NULL ends a table */
    enum key_type type;
    bool required;
    size_t offset;
    uint64_t least, most;
    const char *const *choices;
};

struct reader {
    const char *path;
    char folder[CONF_PATH_BYTES]; /* empty for the working directory */
    struct failure *failure;
};

/* Sets "FILE:LINE: cause" and returns false. */
bool reader_fail(struct reader *reader, const config_setting_t *setting, const char *format, ...)
    PRINTF(3, 4);

/* `what` names the group in messages. Absent keys leave `target` as it is. */
bool keys_read(struct reader *reader, const config_setting_t *group, const char *what,
               const struct key *keys, void *target);

/* Letter case does not matter. */
const config_setting_t *keys_find(const config_setting_t *group, const char *name);

/* The setting whose line an error should cite: the key if it is present, or else the group. */
const config_setting_t *keys_place(const config_setting_t *group, const char *name);

bool keys_get_string(struct reader *reader, const config_setting_t *setting, const char **text);

bool keys_resolve_path(struct reader *reader, const config_setting_t *setting, const char *text,
                       char path[CONF_PATH_BYTES]);
