/* A file that holds the key, or does not exist. Only threads touch it, and we can walk away from one that hangs. */
#include <stdlib.h>

#include "keeper/outputs/group.h"
#include "keeper/outputs/key_file_disk.h"
#include "util/path.h"

#define FOLDER_ROOM 8
#define REMOVING_THREADS 256 /* a removal takes no descriptor */
#define OTHER_THREADS 64

/* Work on a thread. It has copies of all it needs, so that it can outlast its owner. */
struct disk_job {
    struct muckle_job base;
    struct muckle_alarm *alarm; /* NULL once the owner has left */
    struct muckle_workers *threads;
    struct muckle_disk_work work;
};

struct folder {
    struct muckle_group group;
    struct disk_job *reading;
    uint64_t read_at;
    uint64_t worked_at[2]; /* when a step last succeeded, by whether it installed */
};

struct file {
    struct muckle_output output;
    struct muckle_member member;
    struct muckle_pass pass;
    struct disk_job *jobs[2]; /* by whether they install. One that hangs stays here past its step */
    uint64_t deadline;        /* 0 between steps */
    bool started;
    size_t place; /* in the folder's reading, from 1; 0 if that says nothing about what the file is now to hold */
};

/* Those that are still with a thread. The list keeps them reachable, for a leak checker. */
static struct muckle_list orphans = { &orphans, &orphans };

static void free_job(struct disk_job *job)
{
    muckle_list_remove(&job->work.link);
    muckle_disk_work_clear(&job->work);
    free(job);
}

static void done(void *owner)
{
    struct disk_job *job = MUCKLE_OWNER(owner, struct disk_job, work);

    if (job->alarm == NULL)
        free_job(job);
    else
        muckle_alarm_ring(job->alarm);
}

static struct disk_job *new_job(struct muckle_outputs *outputs, muckle_run_fn *work, struct muckle_alarm *alarm)
{
    struct disk_job *job = calloc(1, sizeof *job);

    if (job == NULL)
        return NULL;
    job->base = (struct muckle_job){ .work = work, .done = done, .owner = &job->work };
    job->alarm = alarm;
    job->threads = outputs->threads[work != muckle_disk_remove];
    return job;
}

static void let_go(struct disk_job **held)
{
    struct disk_job *job = *held;

    *held = NULL;
    if (job == NULL)
        return;
    job->alarm = NULL;
    if (!job->base.running || muckle_job_cancel(job->threads, &job->base))
        free_job(job);
    else
        muckle_list_append(&orphans, &job->work.link);
}

static struct file *member_at(struct muckle_list *item)
{
    return MUCKLE_OWNER(item, struct file, member.link);
}

static void begin_reading(struct folder *folder)
{
    struct muckle_group *group = &folder->group;

    folder->read_at = muckle_now(group->outputs->loop);
    if ((folder->reading = new_job(group->outputs, muckle_disk_compare, group->alarm)) == NULL)
        return;
    MUCKLE_EACH (item, &group->members) {
        struct file *file = member_at(item);
        file->place = file->deadline == 0 ? muckle_disk_work_add(&folder->reading->work, &file->output) : 0;
    }
    muckle_job_start(folder->reading->threads, &folder->reading->base, false);
}

static void run_folder(void *owner)
{
    struct folder *folder = owner;
    struct muckle_group *group = &folder->group;

    if (folder->reading != NULL && !folder->reading->base.running) {
        MUCKLE_EACH (item, &group->members)
            if (member_at(item)->place != 0)
                muckle_disk_work_report(&folder->reading->work, member_at(item)->place, &member_at(item)->output);
        let_go(&folder->reading);
    }
    if (folder->reading == NULL && muckle_alarm_due(group->alarm, folder->read_at + MUCKLE_READ_EVERY_MS))
        begin_reading(folder);
    if (folder->reading == NULL)
        muckle_alarm_by(group->alarm, folder->read_at + MUCKLE_READ_EVERY_MS);
    else if (muckle_alarm_due(group->alarm, folder->read_at + MUCKLE_READ_PATIENCE_MS))
        MUCKLE_EACH (item, &group->members)
            muckle_alarm_ring(member_at(item)->output.alarm);
}

static bool open_folder(struct muckle_group *group)
{
    struct muckle_workers **threads = group->outputs->threads;

    MUCKLE_OWNER(group, struct folder, group)->read_at = muckle_now(group->outputs->loop);
    for (size_t i = 0; i < 2; i++)
        if (threads[i] == NULL)
            threads[i] = muckle_workers_new(group->outputs->loop, i == 0 ? REMOVING_THREADS : OTHER_THREADS);
    return threads[0] != NULL && threads[1] != NULL;
}

static void close_folder(struct muckle_group *group)
{
    let_go(&MUCKLE_OWNER(group, struct folder, group)->reading);
}

static struct file *file_of(struct muckle_output *output)
{
    return MUCKLE_OWNER(output, struct file, output);
}

static muckle_result open_file(struct muckle_output *output)
{
    static const struct muckle_group_kind kind = { sizeof(struct folder), FOLDER_ROOM, open_folder, close_folder,
                                                   run_folder };
    const char *path = output->peer->key_file, *slash = strrchr(path, '/');
    struct muckle_bytes folder = muckle_bytes_at(path, slash != NULL ? (size_t)(slash - path) : 0);

    return muckle_group_join(&file_of(output)->member, output->outputs, &kind, folder) ? MUCKLE_OK : MUCKLE_ERR_MEMORY;
}

static void close_file(struct muckle_output *output)
{
    struct file *file = file_of(output);

    let_go(&file->jobs[0]);
    let_go(&file->jobs[1]);
    muckle_group_leave(&file->member);
}

/* A removal may pass a write that hangs, which then undoes itself. Nothing else passes what came before. */
static bool has_turn(struct file *file)
{
    for (size_t i = 0; i < MUCKLE_COUNT(file->jobs); i++)
        if (file->jobs[i] != NULL && !file->jobs[i]->base.running)
            let_go(&file->jobs[i]);
    return file->jobs[0] == NULL && (file->jobs[1] == NULL || !file->output.keyed) &&
           muckle_group_enter(file->member.group, &file->output, &file->pass);
}

static void start(struct file *file)
{
    struct muckle_output *output = &file->output;
    struct disk_job *job =
        new_job(output->outputs, output->keyed ? muckle_disk_write : muckle_disk_remove, output->alarm);

    file->jobs[output->keyed] = job;
    file->started = job != NULL && muckle_disk_work_add(&job->work, output) != 0;
    if (file->started)
        muckle_job_start(job->threads, &job->base, false);
    else
        muckle_explain(&output->err, MUCKLE_ERR_MEMORY);
}

static void give_up(struct file *file)
{
    struct muckle_output *output = &file->output;

    if (file->started && output->keyed)
        muckle_disk_work_revoke(&file->jobs[1]->work);
    muckle_error_set(&output->err, MUCKLE_ERR_TIMEOUT, "the disk hangs: %s could not be %s in time",
                     output->peer->key_file, output->keyed ? "written" : "removed");
}

static bool change(struct muckle_output *output)
{
    struct file *file = file_of(output);
    uint64_t *worked_at = &MUCKLE_OWNER(file->member.group, struct folder, group)->worked_at[output->keyed];

    if (file->deadline == 0)
        file->deadline = muckle_output_now(output) + output->node->command_timeout;
    /* A hub's queue is long, but the disk does not hang while it moves. */
    if (!file->started && file->pass.gate != NULL && file->deadline < *worked_at + output->node->command_timeout)
        file->deadline = *worked_at + output->node->command_timeout;
    file->place = 0;
    if (!file->started && has_turn(file) && output->err.code == MUCKLE_OK)
        start(file);
    if (file->started && !file->jobs[output->keyed]->base.running) {
        output->err = file->jobs[output->keyed]->work.err;
        let_go(&file->jobs[output->keyed]);
    } else if (output->err.code == MUCKLE_OK) {
        if (!output->hurried && !muckle_alarm_due(output->alarm, file->deadline))
            return false;
        give_up(file);
    }
    if (output->err.code == MUCKLE_OK) {
        muckle_output_as_left(output);
        *worked_at = muckle_output_now(output);
    }
    muckle_gate_leave(&file->pass);
    file->deadline = 0;
    file->started = false;
    return true;
}

static void read_back(struct muckle_output *output)
{
    const struct folder *folder = MUCKLE_OWNER(file_of(output)->member.group, struct folder, group);

    if (folder->reading != NULL && muckle_output_now(output) >= folder->read_at + MUCKLE_READ_PATIENCE_MS)
        muckle_output_saw(output, MUCKLE_UNREADABLE, "the disk hangs");
}

static muckle_result check(const struct muckle_node_settings *node, const struct muckle_peer_settings *peer,
                           muckle_error *err)
{
    (void)node;
    return muckle_check_output_file(peer->key_file, err);
}

const struct muckle_output_kind muckle_key_file_output = {
    .name = "key_file",
    .title = "key_file",
    .settings = (const char *const[]){ "key_file", NULL },
    .label = "muckle key file 1",
    .size = sizeof(struct file),
    .open = open_file,
    .close = close_file,
    .install = change,
    .withdraw = change,
    .read_back = read_back,
    .check = check,
};
