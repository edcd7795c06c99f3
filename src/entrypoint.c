// R calls this on loading the package. Referring to the Rust library makes the linker keep it.

#include <R_ext/Rdynload.h>

void R_init_vptsne_extendr(DllInfo *dll);
void register_extendr_panic_hook(void);

void R_init_vptsne(DllInfo *dll) {
    register_extendr_panic_hook();
    R_init_vptsne_extendr(dll);
}
