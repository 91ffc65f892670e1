#include "base/io/device_driver.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* A device outlives an upgrade, so later releases must be able to read this format. Tabs are safe
 * as separators, because no name contains one. */
#define PREFIX "defer1\t"

void device_write_label(const struct device *device, char label[DEVICE_LABEL_BYTES])
{
    snprintf(label, DEVICE_LABEL_BYTES, PREFIX "%" PRIx64 "\t%" PRIx64 "\t%" PRIx64 "\t%s\t%s",
             device->cluster_id, device->volume_id, device->loss_count, device->node,
             device->volume);
}

bool device_read_label(struct device *device, const char *label)
{
    uint64_t *numbers[] = {&device->cluster_id, &device->volume_id, &device->loss_count};
    char copy[DEVICE_LABEL_BYTES], *rest = copy + strlen(PREFIX);

    if (strncmp(label, PREFIX, strlen(PREFIX)) != 0 || !text_copy(copy, sizeof copy, label))
        return false;
    for (size_t i = 0; i < COUNT_OF(numbers); i++) {
        *numbers[i] = strtoull(rest, &rest, 16);
        if (*rest++ != '\t')
            return false;
    }
    return text_copy(device->node, NAME_BYTES, strsep(&rest, "\t")) && rest &&
           text_copy(device->volume, NAME_BYTES, rest);
}
