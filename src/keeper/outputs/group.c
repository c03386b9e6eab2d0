#include "keeper/outputs/group.h"

#include <search.h>
#include <stdlib.h>

static int compare_groups(const void *first, const void *second)
{
    const struct muckle_group *a = first, *b = second;

    if (a->kind != b->kind)
        return (uintptr_t)a->kind < (uintptr_t)b->kind ? -1 : 1;
    return strcmp(a->name, b->name);
}

static void free_group(struct muckle_group *group)
{
    if (group->kind->close != NULL)
        group->kind->close(group);
    muckle_alarm_free(group->alarm);
    free(group);
}

static bool open_group(struct muckle_group *group)
{
    const struct muckle_group_kind *kind = group->kind;

    muckle_gate_init(&group->installing, kind->room);
    muckle_gate_init(&group->withdrawing, kind->room);
    muckle_list_init(&group->members);
    return (kind->open == NULL || kind->open(group)) &&
           (kind->run == NULL || (group->alarm = muckle_alarm_new(group->outputs->loop, kind->run, group)) != NULL) &&
           tsearch(group, &group->outputs->groups, compare_groups) != NULL;
}

bool muckle_group_join(struct muckle_member *member, struct muckle_outputs *outputs,
                       const struct muckle_group_kind *kind, struct muckle_bytes name)
{
    struct muckle_group *group = calloc(1, kind->size + name.len + 1);

    if (group == NULL)
        return false;
    muckle_copy((char *)group + kind->size, name);
    *group = (struct muckle_group){ .kind = kind, .name = (char *)group + kind->size, .outputs = outputs };
    struct muckle_group **found = tfind(group, &outputs->groups, compare_groups);
    if (found != NULL) {
        free(group);
        group = *found;
    } else if (!open_group(group)) {
        free_group(group);
        return false;
    }
    member->group = group;
    muckle_list_append(&group->members, &member->link);
    muckle_alarm_ring(group->alarm);
    return true;
}

void muckle_group_leave(struct muckle_member *member)
{
    struct muckle_group *group = member->group;

    muckle_list_remove(&member->link);
    member->group = NULL;
    if (group == NULL || !muckle_list_empty(&group->members))
        return;
    tdelete(group, &group->outputs->groups, compare_groups);
    free_group(group);
}

bool muckle_group_enter(struct muckle_group *group, struct muckle_output *output, struct muckle_pass *pass)
{
    pass->alarm = output->alarm;
    if (muckle_gate_enter(output->keyed ? &group->installing : &group->withdrawing, pass, false))
        return true;
    if (!output->hurried)
        return false;
    muckle_gate_leave(pass);
    muckle_error_set(&output->err, MUCKLE_ERR_BUSY, "timed out while the outputs of other peers were busy");
    return true;
}
