// Compiles CUDA C with whichever NVRTC library it is given, and prints the PTX. With a real
// architecture (sm_*) that includes assembling it. Usage: nvrtc LIBRARY SOURCE OPTION...

#include <dlfcn.h>
#include <nvrtc.h>

#include <fstream>
#include <iostream>
#include <sstream>
#include <string>

#define CALL(name, ...) reinterpret_cast<decltype(&name)>(dlsym(library, #name))(__VA_ARGS__)

int main(int count, char **arguments) {
    void *library = count >= 3 ? dlopen(arguments[1], RTLD_NOW) : nullptr;
    if (!library) {
        std::cerr << (count >= 3 ? dlerror() : "Usage: nvrtc LIBRARY SOURCE OPTION...") << "\n";
        return 2;
    }
    std::stringstream source;
    if (!(source << std::ifstream(arguments[2]).rdbuf())) {
        std::cerr << "Cannot read " << arguments[2] << "\n";
        return 2;
    }

    nvrtcProgram program;
    CALL(nvrtcCreateProgram, &program, source.str().c_str(), arguments[2], 0, nullptr, nullptr);
    nvrtcResult result = CALL(nvrtcCompileProgram, program, count - 3, arguments + 3);
    size_t size = 0;
    CALL(nvrtcGetProgramLogSize, program, &size);
    std::string text(size, '\0');
    CALL(nvrtcGetProgramLog, program, text.data());
    // Warnings fail it too.
    if (result != NVRTC_SUCCESS || size > 1) {
        std::cerr << text.c_str() << CALL(nvrtcGetErrorString, result) << "\n";
        return 1;
    }

    CALL(nvrtcGetPTXSize, program, &size);
    text.resize(size);
    CALL(nvrtcGetPTX, program, text.data());
    std::cout << text.c_str();
}
