/*
 * The plug-in: it adds the model above to whichever Libxc, from 5 to 7, a program has loaded.
 *
 * It needs no header of Libxc and replaces none of its evaluators. It hooks only the catalogue and the initialization.
 * For one of its own ids, it lets Libxc initialize a donor functional of the same rung, and then puts the model's name
 * and kernels into that functional's `info`. So every entry point reaches the model, the Fortran wrappers included,
 * and Libxc's own functionals are left alone.
 *
 * The file that includes this text defines the MODEL_ macros and the routines ueg_plugin_x and ueg_plugin_c.
 */

#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <link.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>
#include <unistd.h>

#define COUNT(array) ((int) (sizeof(array) / sizeof *(array)))

/* ---------------------------------------------------------------------------------------------------------------------
 * Libxc's binary interface, as far as it is the same in versions 5, 6 and 7
 */

enum { OLDEST_LIBXC = 5, NEWEST_LIBXC = 7 };
enum { KIND_EXCHANGE, KIND_CORRELATION, KIND_BOTH };
enum { FAMILY_UNKNOWN = -1, POLARIZED = 2 };
enum {
    HAVE_EXC = 1 << 0,
    HAVE_VXC = 1 << 1,
    HAVE_FXC = 1 << 2,
    HAVE_KXC = 1 << 3,
    HAVE_LXC = 1 << 4,
    RANGE_SEPARATED = 1 << 8,
    HAS_VV10 = 1 << 10,
    BOUNDS_SIGMA = 1 << 17, /* in Libxc 7 */
    ON_DEVICE = 1 << 18,
};

typedef struct Func Func;
typedef void (*AnyFunction)(void);

typedef struct {
    const char *text, *doi, *bibtex, *key;
} Reference;

typedef union {
    AnyFunction function;     /* Libxc 5: one kernel, with an argument for each output */
    const AnyFunction *table; /* Libxc 6 and 7: a kernel for each spin and order, with an array of outputs */
} Kernels;

typedef struct { /* xc_func_info_type. Each functional has a copy of its own. */
    int number, kind;
    const char *name;
    int family;
    const Reference *references[5];
    int flags;
    double density_threshold;
    int parameter_count;
    const void *parameter_names, *parameter_descriptions, *parameter_values;
    AnyFunction set_parameters;
    void (*init)(Func *), (*end)(Func *);
    Kernels kernels[3]; /* by rung */
} Info;

struct Func { /* the beginning of xc_func_type */
    Info *info;
    int spins, auxiliary_count;
    void *auxiliaries, *mixing;
    double omega, alpha, beta, vv10_b, vv10_c;
};

/* ---------------------------------------------------------------------------------------------------------------------
 * The model's inputs and outputs
 */

enum { RHO, SIGMA, TAU, INPUTS };
enum { ZK, VRHO, VSIGMA, VTAU, V2RHO2, V2RHOSIGMA, V2RHOTAU, V2SIGMA2, V2SIGMATAU, V2TAU2, OUTPUTS };
enum { BLOCK = 64, WIDEST = 6, NONE = -1 };

static const int polarized_input_width[INPUTS] = {2, 3, 2};
static const int polarized_output_width[OUTPUTS] = {1, 2, 3, 2, 3, 6, 4, 6, 6, 3};

/* For each rung: the donor, Libxc's family, where Libxc lists each of our outputs, and the routines' arguments. */
#if MODEL_RUNG == 1
enum { DONOR = 1 /* LDA_X */, SEMILOCAL_FAMILY = 1, HYBRID_FAMILY = 128, THIRD_ORDER_AT = 3 };
static const int position[OUTPUTS] = {0, 1, NONE, NONE, 2, NONE, NONE, NONE, NONE, NONE};
#define INPUT_PARAMETERS const double *rho
#define INPUT_ARRAY {rho, NULL, NULL}
#define FIRST_ORDER(in, out) in[RHO], out[ZK], out[VRHO]
#define SECOND_ORDER(out) out[V2RHO2]
#elif MODEL_RUNG == 2
enum { DONOR = 101 /* GGA_X_PBE */, SEMILOCAL_FAMILY = 2, HYBRID_FAMILY = 32, THIRD_ORDER_AT = 6 };
static const int position[OUTPUTS] = {0, 1, 2, NONE, 3, 4, NONE, 5, NONE, NONE};
#define INPUT_PARAMETERS const double *rho, const double *sigma
#define INPUT_ARRAY {rho, sigma, NULL}
#define FIRST_ORDER(in, out) in[RHO], in[SIGMA], out[ZK], out[VRHO], out[VSIGMA]
#define SECOND_ORDER(out) out[V2RHO2], out[V2RHOSIGMA], out[V2SIGMA2]
#else
enum { DONOR = 202 /* MGGA_X_TPSS */, SEMILOCAL_FAMILY = 4, HYBRID_FAMILY = 64, THIRD_ORDER_AT = 15 };
static const int position[OUTPUTS] = {0, 1, 2, 4, 5, 6, 8, 9, 11, 14}; /* the gaps are the Laplacian's */
#define INPUT_PARAMETERS \
    const double *rho, const double *sigma, const double *lapl __attribute__((unused)), const double *tau
#define INPUT_ARRAY {rho, sigma, tau}
#define FIRST_ORDER(in, out) in[RHO], in[SIGMA], in[TAU], out[ZK], out[VRHO], out[VSIGMA], out[VTAU]
#define SECOND_ORDER(out) out[V2RHO2], out[V2RHOSIGMA], out[V2RHOTAU], out[V2SIGMA2], out[V2SIGMATAU], out[V2TAU2]
#endif

/* ---------------------------------------------------------------------------------------------------------------------
 * The three functionals. Their ids are new, so that a program stops if the plug-in is missing.
 */

enum { CORRELATION = 997, EXCHANGE = 998, WHOLE = 999 };

typedef struct {
    int id, kind;
    const char *key, *name;
    int instances; /* how many are initialized now */
} Entry;

static Entry entries[] = {
    {CORRELATION, KIND_CORRELATION, MODEL_CORRELATION_KEY, MODEL_LABEL " from ueg_jax, correlation part", 0},
    {EXCHANGE, KIND_EXCHANGE, MODEL_EXCHANGE_KEY, MODEL_LABEL " from ueg_jax, exchange part", 0},
    {WHOLE, KIND_BOTH, MODEL_WHOLE_KEY, MODEL_LABEL " from ueg_jax", 0},
};

static Entry *entry_of(int id)
{
    return id >= CORRELATION && id <= WHOLE ? &entries[id - CORRELATION] : NULL;
}

static int is_initialized(int id)
{
    return __atomic_load_n(&entry_of(id)->instances, __ATOMIC_RELAXED) > 0;
}

static int is_abinit(void)
{
    return strstr(program_invocation_short_name, "abinit") != NULL;
}

static int family_of(int id)
{
    return MODEL_IS_HYBRID && id != CORRELATION ? HYBRID_FAMILY : SEMILOCAL_FAMILY;
}

/* ---------------------------------------------------------------------------------------------------------------------
 * Messages and the receipt
 */

/* Each thread counts in a cache line of its own, since some programs ask for one point at a time. */
typedef struct {
    unsigned long long points[3], over_bound; /* the points by entry */
} __attribute__((aligned(64))) Tally;

static Tally tallies[64];
static int tallies_taken, has_stopped, has_met_libxc;
static int libxc_version[3];     /* of the first Libxc that the program calls */
static pid_t evaluating_process; /* a forked child inherits the tallies, and must not report them again */

/* Append a line to the file from which `ueg-jax run` writes one receipt for all processes. Returns 0 without it. */
__attribute__((format(printf, 1, 2))) static int log_event(const char *format, ...)
{
    const char *path = getenv("UEG_JAX_RECEIPT");
    const int file = path ? open(path, O_WRONLY | O_APPEND) : -1;
    if (file < 0)
        return 0;
    va_list arguments;
    va_start(arguments, format);
    const int written = vdprintf(file, format, arguments);
    va_end(arguments);
    close(file);
    return written > 0;
}

/* End the program, as Libxc does on a request that it cannot serve. */
__attribute__((format(printf, 1, 2), noreturn)) static void stop(const char *format, ...)
{
    while (__atomic_exchange_n(&has_stopped, 1, __ATOMIC_RELAXED))
        pause(); /* another thread is ending the program */
    char message[1000];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(message, sizeof message, format, arguments);
    va_end(arguments);
    fprintf(stderr, "ueg_jax: error: %s\n", message);
    log_event("stopped\n");
    exit(1);
}

static Tally *tally_of_this_thread(void)
{
    static __thread Tally *tally;
    if (!tally) {
        const int taken = __atomic_fetch_add(&tallies_taken, 1, __ATOMIC_RELAXED);
        tally = &tallies[taken % COUNT(tallies)];
        if (taken == 0) {
            evaluating_process = getpid();
            log_event("began %d.%d.%d\n", libxc_version[0], libxc_version[1], libxc_version[2]);
        }
    }
    return tally;
}

__attribute__((destructor)) static void print_receipt(void)
{
    unsigned long long correlation = 0, exchange = 0, whole = 0, over_bound = 0;
    for (int i = 0; i < COUNT(tallies); i++) {
        correlation += tallies[i].points[0];
        exchange += tallies[i].points[1];
        whole += tallies[i].points[2];
        over_bound += tallies[i].over_bound;
    }
    if (has_stopped || !has_met_libxc)
        return; /* the process may be a shell or a launcher */
    if (!evaluating_process) {
        if (!log_event("idle\n"))
            fprintf(stderr, "ueg_jax: %s was never called; the input has to name %s, whose id is %d\n", MODEL_LABEL,
                    MODEL_WHOLE_KEY, WHOLE);
        return;
    }
    if (evaluating_process != getpid())
        return;
    if (log_event("ended %llu %llu %llu %llu\n", whole, exchange, correlation, over_bound))
        return;
    fprintf(stderr, "ueg_jax: %s (parameters %s) was evaluated at %llu points, through Libxc %d.%d.%d\n%s", MODEL_LABEL,
            MODEL_FINGERPRINT, whole + (exchange > correlation ? exchange : correlation), libxc_version[0],
            libxc_version[1], libxc_version[2], MODEL_LEFT_OUT);
    if (exchange != correlation)
        fprintf(stderr, "ueg_jax: " MODEL_UNPAIRED_NOTE "\n", exchange > correlation ? "exchange" : "correlation");
    if (over_bound)
        fprintf(stderr, "ueg_jax: at %llu of the points %s\n", over_bound, MODEL_BOUND_NOTE);
}

/* ---------------------------------------------------------------------------------------------------------------------
 * Evaluation
 */

static void check_request(const Func *p, int order)
{
    const int id = p->info->number;
    if (order > 2)
        stop("the program asks for derivatives of order %d, but the plug-in for %s stops at 2", order, MODEL_LABEL);
    if (is_initialized(WHOLE) && is_initialized(CORRELATION) && !is_initialized(EXCHANGE))
        stop("id 999 is the whole of %s, so it cannot be combined with the correlation 997; use 999 alone, or 998 "
             "with 997 (in ABINIT, ixc -998997)", MODEL_LABEL);

    /* ABINIT takes a GGA's kernel from an exchange and a correlation functional, and only the entries that PBE has. */
    if (MODEL_RUNG != 2 || order < 2)
        return;
    if (id == WHOLE && is_abinit())
        stop("ABINIT ignores the kernel of a GGA that has one id; use ixc -998997");
    if (id != WHOLE && p->spins == POLARIZED && !MODEL_SPLITS_LIKE_PBE)
        stop("%s may couple the two spins' gradients in a way that ABINIT's kernel cannot represent, so the ids 998 "
             "and 997 give no polarized second derivatives. In ABINIT set iscf 7, with PAW also pawxcdev 0, and use "
             "finite differences for a response. In other programs use the id 999. If the correlation is a class of "
             "yours that reads only the total gradient, give it spin_resolved = False", MODEL_LABEL);
}

/* Run the routine for one part of the model on at most BLOCK points. */
#define RUN_PART(part, is_polarized, order, n, in, out)                                                                \
    ((order) == 2 ? (is_polarized ? part##_fxc : part##_fxc_unpolarized)(n, FIRST_ORDER(in, out), SECOND_ORDER(out))   \
                  : (is_polarized ? part : part##_unpolarized)(n, FIRST_ORDER(in, out)))

static double total_density(const Func *p, const double *rho, size_t i)
{
    return p->spins == POLARIZED ? rho[2 * i] + rho[2 * i + 1] : rho[i];
}

/* Add one part to the wanted outputs, except where the density is under the program's threshold. */
static void add_part(const Func *p, int part, int order, size_t n, const double *const *in, double *const *out)
{
    const int is_polarized = p->spins == POLARIZED;
    double values[OUTPUTS][BLOCK * WIDEST];
    if (part == EXCHANGE)
        RUN_PART(ueg_plugin_x, is_polarized, order, n, in, values);
    else
        RUN_PART(ueg_plugin_c, is_polarized, order, n, in, values);

    for (size_t start = 0, end = 0; start < n; start = ++end) { /* each stretch of points that are kept */
        while (end < n && !(total_density(p, in[RHO], end) < p->info->density_threshold))
            end++;
        for (int k = 0; k < OUTPUTS; k++) {
            const size_t width = is_polarized ? polarized_output_width[k] : 1;
            for (size_t j = width * start; out[k] && j < width * end; j++)
                out[k][j] += values[k][j];
        }
    }
}

/* The number of points at which sigma exceeds 8 n tau by more than rounding, if Libxc would leave it so. */
static size_t count_over_bound(const Func *p, size_t n, const double *const *in)
{
    size_t count = 0;
    if (libxc_version[0] < 7 || p->info->flags & BOUNDS_SIGMA)
        return 0;
    for (size_t i = 0; i < n; i++) {
        int is_over = 0;
        for (int spin = 0; spin < p->spins; spin++) {
            const size_t at = p->spins * i + spin;
            const double sigma = in[SIGMA][p->spins == POLARIZED ? 3 * i + 2 * spin : i];
            is_over |= in[RHO][at] > 1e-10 && sigma > 8.00001 * in[RHO][at] * in[TAU][at];
        }
        count += is_over;
    }
    return count;
}

/* The outputs are in Libxc's order, up to the first one of third order. Libxc has cleared those that are not NULL. */
static void evaluate(const Func *p, size_t n, const double *const *inputs, double *const *outputs)
{
    const int id = p->info->number, is_polarized = p->spins == POLARIZED;
    const int order = outputs[THIRD_ORDER_AT] ? 3 : outputs[position[V2RHO2]] ? 2 : 1;
    check_request(p, order);

    Tally *tally = tally_of_this_thread();
    __atomic_fetch_add(&tally->points[id - CORRELATION], n, __ATOMIC_RELAXED);
    if (MODEL_RUNG == 3 && id != CORRELATION) /* a pair of ids counts each point once */
        __atomic_fetch_add(&tally->over_bound, count_over_bound(p, n, inputs), __ATOMIC_RELAXED);

    for (size_t start = 0; start < n; start += BLOCK) {
        const size_t size = n - start < BLOCK ? n - start : BLOCK;
        const double *in[INPUTS];
        double *out[OUTPUTS];
        for (int k = 0; k < INPUTS; k++)
            in[k] = inputs[k] ? inputs[k] + start * (is_polarized ? polarized_input_width[k] : 1) : NULL;
        for (int k = 0; k < OUTPUTS; k++) {
            const int is_wanted = position[k] != NONE && outputs[position[k]] && (k < V2RHO2 || order == 2);
            out[k] = is_wanted ? outputs[position[k]] + start * (is_polarized ? polarized_output_width[k] : 1) : NULL;
        }
        if (id != CORRELATION)
            add_part(p, EXCHANGE, order, size, in, out);
        if (id != EXCHANGE)
            add_part(p, CORRELATION, order, size, in, out);
    }
}

static void kernel_for_libxc_6(const Func *p, size_t n, INPUT_PARAMETERS, double *const *outputs)
{
    const double *inputs[INPUTS] = INPUT_ARRAY;
    evaluate(p, n, inputs, outputs);
}

/* Libxc 5 passes up to 70 outputs. Linux's calling conventions let a kernel declare only the first ones. */
#if MODEL_RUNG == 1
#define EACH_OUTPUT(f) f(0), f(1), f(2), f(3)
#elif MODEL_RUNG == 2
#define EACH_OUTPUT(f) f(0), f(1), f(2), f(3), f(4), f(5), f(6)
#else
#define EACH_OUTPUT(f) \
    f(0), f(1), f(2), f(3), f(4), f(5), f(6), f(7), f(8), f(9), f(10), f(11), f(12), f(13), f(14), f(15)
#endif
#define AS_PARAMETER(i) double *output##i
#define AS_ELEMENT(i) output##i

static void kernel_for_libxc_5(const Func *p, size_t n, INPUT_PARAMETERS, EACH_OUTPUT(AS_PARAMETER))
{
    const double *inputs[INPUTS] = INPUT_ARRAY;
    double *outputs[] = {EACH_OUTPUT(AS_ELEMENT)};
    evaluate(p, n, inputs, outputs);
}

/* ---------------------------------------------------------------------------------------------------------------------
 * Finding the real Libxc. In a hook, LIBXC is the library that the caller would have reached without the plug-in.
 */

typedef struct {
    void *handle;     /* for dlsym */
    void *address;    /* where the library is loaded */
    const void *from; /* the hook's return address */
} Libxc;

static __thread Libxc entered; /* the library that a hook has called into, and that may call a hook in turn */

void xc_version(int *major, int *minor, int *micro);

#pragma GCC visibility push(default)
int xc_func_init(Func *p, int id, int spins);
int xc_func_init_flags(Func *p, int id, int spins, int flags);
void xc_func_set_dens_threshold(Func *p, double threshold);
int xc_family_from_id(int id, int *family, int *number);
int xc_functional_get_number(const char *key);
char *xc_functional_get_name(int id);
int xc_number_of_functionals(void);
int xc_maximum_name_length(void);
void xc_available_functional_numbers(int *ids);
void xc_available_functional_numbers_by_name(int *ids);
void xc_available_functional_names(char **keys);
#pragma GCC visibility pop

#ifdef UEG_STATIC_LIBXC

/* The linker's option --wrap sends the program's calls to __wrap_NAME, and leaves Libxc's under __real_NAME. */
#define HOOK(name) __wrap_##name
#define REAL(libxc, name) \
    __extension__({ extern __typeof__(name) __real_##name __attribute__((weak)); (void) (libxc); __real_##name; })
#define VERSION(libxc) ((void) (libxc), xc_version)
#define LIBXC ((Libxc) {NULL, NULL, NULL})

/* Libxc's catalogue is one object file, within which the linker wraps nothing. */
static int is_own_call(Libxc libxc)
{
    (void) libxc;
    return 0;
}

#else

#define HOOK(name) name
#define REAL(libxc, name) (__extension__(__typeof__(&name)) dlsym((libxc).handle, #name))
#define VERSION(libxc) REAL(libxc, xc_version)
#define LIBXC find_libxc(__builtin_return_address(0))

/* The library whose xc_version is found in this scope of dlsym. */
static Libxc libxc_in(void *scope, const void *from)
{
    const void *symbol = dlsym(scope, "xc_version");
    Dl_info place;
    if (!symbol || !dladdr(symbol, &place))
        return (Libxc) {NULL, NULL, from};
    return (Libxc) {dlopen(place.dli_fname, RTLD_LAZY | RTLD_NOLOAD), place.dli_fbase, from};
}

static Libxc libxc_linked_to(const char *file, const void *from)
{
    void *scope = dlopen(file, RTLD_LAZY | RTLD_NOLOAD);
    return scope ? libxc_in(scope, from) : (Libxc) {NULL, NULL, from};
}

static int note_libxc_file(struct dl_phdr_info *object, size_t size, void *found)
{
    const char *slash = strrchr(object->dlpi_name, '/'), *name = slash ? slash + 1 : object->dlpi_name;
    (void) size;
    if (strncmp(name, "libxc.so", 8) != 0 && strncmp(name, "libxc-", 6) != 0)
        return 0;
    *(const char **) found = object->dlpi_name;
    return 1;
}

static Libxc find_libxc(const void *from)
{
    static __thread Libxc global;
    if (!global.handle)
        global = libxc_in(RTLD_DEFAULT, NULL);
    Libxc libxc = entered.handle ? entered : global;

    /* Python keeps each module's libraries out of the global scope, and two modules may bring two versions. */
    Dl_info caller;
    const char *file;
    if (!libxc.handle && dladdr(from, &caller))
        libxc = libxc_linked_to(caller.dli_fname, from);
    if (!libxc.handle && dl_iterate_phdr(note_libxc_file, &file))
        libxc = libxc_linked_to(file, from);
    if (!libxc.handle)
        stop("the plug-in was called, but the program has loaded no shared Libxc");
    libxc.from = from;
    return libxc;
}

/* Libxc's own calls get Libxc's own answers. Otherwise it would index its tables with our ids. */
static int is_own_call(Libxc libxc)
{
    Dl_info caller;
    return entered.handle || (dladdr(libxc.from, &caller) && caller.dli_fbase == libxc.address);
}

#endif

/* Whether the plug-in knows this version's layout. It also notes for the receipt that the program uses Libxc. */
static int is_supported(Libxc libxc)
{
    int version[3];
    VERSION(libxc)(&version[0], &version[1], &version[2]);
    if (!__atomic_exchange_n(&has_met_libxc, 1, __ATOMIC_RELAXED)) {
        memcpy(libxc_version, version, sizeof version);
        log_event("met\n");
    }
    return version[0] >= OLDEST_LIBXC && version[0] <= NEWEST_LIBXC;
}

/* The entry of one of our ids, or NULL for any other id. It stops the program if this Libxc cannot be served. */
static Entry *served_entry(Libxc libxc, int id)
{
    if (!is_supported(libxc) && entry_of(id)) {
        int major, minor, micro;
        VERSION(libxc)(&major, &minor, &micro);
        stop("the program has Libxc %d.%d.%d, and this plug-in serves only versions %d to %d; use a build of the "
             "program with one of those", major, minor, micro, OLDEST_LIBXC, NEWEST_LIBXC);
    }
    if (entry_of(id) && REAL(libxc, xc_family_from_id)(id, NULL, NULL) != FAMILY_UNKNOWN)
        stop("this Libxc has a functional of its own with the id %d, which the plug-in needs", id);
    return entry_of(id);
}

/* ---------------------------------------------------------------------------------------------------------------------
 * The hooks for initialization
 */

static void release(Func *p)
{
    __atomic_fetch_sub(&entry_of(p->info->number)->instances, 1, __ATOMIC_RELAXED);
}

/* Turn an initialized donor into one of our functionals. */
static void adopt(Libxc libxc, Func *p, Entry *entry)
{
#define KERNEL (AnyFunction) kernel_for_libxc_6
    static const AnyFunction table[10] = {KERNEL, KERNEL, KERNEL, KERNEL, NULL, KERNEL, KERNEL, KERNEL, KERNEL, NULL};
    static const Reference reference = {"Exported by ueg_jax, parameters " MODEL_FINGERPRINT, "", "", "ueg_jax"};
    int major, minor, micro;
    VERSION(libxc)(&major, &minor, &micro);

    Info *info = p->info;
    if (info->number != DONOR || info->family != SEMILOCAL_FAMILY || info->end ||
        !info->kernels[MODEL_RUNG - 1].function)
        stop("this build of Libxc %d.%d.%d has a layout that the plug-in does not know", major, minor, micro);
    if (info->flags & ON_DEVICE)
        stop("the program asks for Libxc on a GPU, and the plug-in runs only on the CPU");

    info->number = entry->id;
    info->kind = entry->kind;
    info->name = entry->name;
    info->family = family_of(entry->id);
    memset(info->references, 0, sizeof info->references);
    info->references[0] = &reference;
    info->density_threshold = 0;
    info->parameter_count = 0;
    info->end = release;
    if (major == 5)
        info->kernels[MODEL_RUNG - 1].function = (AnyFunction) kernel_for_libxc_5;
    else
        info->kernels[MODEL_RUNG - 1].table = table;

    /* ABINIT takes zeros for a derivative that is not announced. So each is announced, and `check_request` refuses. */
    info->flags = (info->flags & ~HAVE_LXC) | HAVE_EXC | HAVE_VXC | HAVE_FXC | HAVE_KXC;
    if (entry->id != CORRELATION) {
        p->omega = MODEL_OMEGA;
        p->alpha = MODEL_ALPHA;
        p->beta = MODEL_BETA;
        info->flags |= MODEL_OMEGA > 0 ? RANGE_SEPARATED : 0;
    }
    if (entry->id != EXCHANGE) {
        p->vv10_b = MODEL_VV10_B;
        p->vv10_c = MODEL_VV10_C;
        info->flags |= MODEL_VV10_B > 0 ? HAS_VV10 : 0;
    }

    static int has_warned;
    if (entry->id == WHOLE && is_abinit() && !__atomic_exchange_n(&has_warned, 1, __ATOMIC_RELAXED))
        fprintf(stderr, "ueg_jax: warning: with the single id 999, ABINIT stops in a response or with PAW; "
                        "use ixc -998997\n");
    __atomic_fetch_add(&entry->instances, 1, __ATOMIC_RELAXED);
}

/* `flags` is NULL unless the caller gave some, which it can from Libxc 7.1 on. */
static int initialize(Libxc libxc, Func *p, int id, int spins, const int *flags)
{
    Entry *entry = served_entry(libxc, id);
    const Libxc outer = entered;
    entered = libxc;
    const int real_id = entry ? DONOR : id;
    const int status = flags ? REAL(libxc, xc_func_init_flags)(p, real_id, spins, *flags)
                             : REAL(libxc, xc_func_init)(p, real_id, spins);
    entered = outer;
    if (entry && status == 0)
        adopt(libxc, p, entry);
    return status;
}

int HOOK(xc_func_init)(Func *p, int id, int spins)
{
    return initialize(LIBXC, p, id, spins, NULL);
}

int HOOK(xc_func_init_flags)(Func *p, int id, int spins, int flags)
{
    return initialize(LIBXC, p, id, spins, &flags);
}

void HOOK(xc_func_set_dens_threshold)(Func *p, double threshold)
{
    const Libxc libxc = LIBXC, outer = entered;
    if (is_supported(libxc) && p->info->end == release && threshold > 0)
        p->info->density_threshold = threshold; /* its place in xc_func_type differs between the versions */
    entered = libxc;
    REAL(libxc, xc_func_set_dens_threshold)(p, threshold);
    entered = outer;
}

/* ---------------------------------------------------------------------------------------------------------------------
 * The hooks for the catalogue. CP2K builds the sections of its input from these lists.
 */

int HOOK(xc_family_from_id)(int id, int *family, int *number)
{
    const Libxc libxc = LIBXC;
    if (!entry_of(id) || is_own_call(libxc) || !served_entry(libxc, id))
        return REAL(libxc, xc_family_from_id)(id, family, number);
    if (family)
        *family = family_of(id);
    if (number)
        *number = 0;
    return family_of(id);
}

int HOOK(xc_functional_get_number)(const char *key)
{
    const Libxc libxc = LIBXC;
    const char *bare = strncasecmp(key, "xc_", 3) == 0 ? key + 3 : key;
    for (int i = 0; i < COUNT(entries); i++)
        if (strcasecmp(bare, entries[i].key) == 0)
            return served_entry(libxc, entries[i].id)->id;
    return REAL(libxc, xc_functional_get_number)(key);
}

char *HOOK(xc_functional_get_name)(int id)
{
    const Libxc libxc = LIBXC;
    return served_entry(libxc, id) ? strdup(entry_of(id)->key) : REAL(libxc, xc_functional_get_name)(id);
}

/* How many entries the plug-in appends to a list, for this caller. */
static int added_entries(Libxc libxc)
{
    return is_supported(libxc) && !is_own_call(libxc) ? COUNT(entries) : 0;
}

int HOOK(xc_number_of_functionals)(void)
{
    const Libxc libxc = LIBXC;
    return REAL(libxc, xc_number_of_functionals)() + added_entries(libxc);
}

int HOOK(xc_maximum_name_length)(void)
{
    const Libxc libxc = LIBXC;
    const int own = REAL(libxc, xc_maximum_name_length)(), ours = sizeof MODEL_WHOLE_KEY - 1;
    return added_entries(libxc) && ours > own ? ours : own;
}

static void append_ids(Libxc libxc, int *ids)
{
    for (int i = 0; i < added_entries(libxc); i++)
        ids[REAL(libxc, xc_number_of_functionals)() + i] = entries[i].id;
}

void HOOK(xc_available_functional_numbers)(int *ids)
{
    const Libxc libxc = LIBXC;
    REAL(libxc, xc_available_functional_numbers)(ids);
    append_ids(libxc, ids);
}

void HOOK(xc_available_functional_numbers_by_name)(int *ids)
{
    const Libxc libxc = LIBXC;
    REAL(libxc, xc_available_functional_numbers_by_name)(ids);
    append_ids(libxc, ids);
}

void HOOK(xc_available_functional_names)(char **keys)
{
    const Libxc libxc = LIBXC;
    REAL(libxc, xc_available_functional_names)(keys);
    for (int i = 0; i < added_entries(libxc); i++)
        strcpy(keys[REAL(libxc, xc_number_of_functionals)() + i], entries[i].key);
}
