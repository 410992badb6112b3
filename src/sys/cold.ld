/* Gathers the code that only commands, a start or a reload run, which residence.rs then leaves
   unlocked. Whatever is not named here is locked. scripts/check-residence shows that no real-time
   thread can reach any of it. A module's functions and its implementations of traits are spelt apart. */
SECTIONS {
  /* The compiler merges equal ones of these, under any of their names. */
  .text.shared : { *(.text.*drop_in_place* .text.*4Drop4drop* .text.*7raw_vec*) }
  plantwd_cold : {
    KEEP(*(plantwd_cold))
    *(.text._ZN7plantwd8analysis* .text._ZN*plantwd..analysis..*)
    *(.text._ZN7plantwd5ariel* .text._ZN*plantwd..ariel..*)
    *(.text._ZN7plantwd3cli* .text._ZN*plantwd..cli..*)
    *(.text._ZN7plantwd6config* .text._ZN*plantwd..config..*)
    *(.text._ZN7plantwd4demo* .text._ZN*plantwd..demo..*)
    *(.text._ZN7plantwd6export* .text._ZN*plantwd..export..*)
    *(.text._ZN7plantwd8forecast* .text._ZN*plantwd..forecast..*)
    *(.text._ZN7plantwd6import* .text._ZN*plantwd..import..*)
    *(.text._ZN7plantwd5probe* .text._ZN*plantwd..probe..*)
    *(.text._ZN7plantwd7sandbox* .text._ZN*plantwd..sandbox..*)
    *(.text._ZN7plantwd8scenario* .text._ZN*plantwd..scenario..*)
    *(.text._ZN7plantwd3sim* .text._ZN*plantwd..sim..*)
    *(.text._ZN7plantwd6source6report* .text._ZN7plantwd6source6decode* .text._ZN7plantwd4plan7listing*)
    *(.text._ZN7plantwd6runner7service* .text._ZN7plantwd6runner7permits* .text._ZN7plantwd6runner6deputy*)
    *(.text._ZN*Deserialize*plantwd..control..Response* .text._ZN*Deserialize*plantwd..report..status..*)
    *(.text._ZN7plantwd6daemon8premises* .text._ZN7plantwd6daemon6Daemon5start*)
    *(.text._ZN12clap_builder* .text._ZN*clap_builder..*)
    *(.text._ZN18codespan_reporting* .text._ZN*codespan_reporting..*)
    *(.text._ZN8landlock* .text._ZN*landlock..*)
    *(.text._ZN8plotters* .text._ZN*plotters..*)
    *(.text._ZN16plotters_backend* .text._ZN*plotters_backend..*)
    *(.text._ZN12plotters_svg* .text._ZN*plotters_svg..*)
    *(.text._ZN9roxmltree* .text._ZN*roxmltree..*)
    *(.text._ZN11seccompiler* .text._ZN*seccompiler..*)
    *(.text._ZN4toml* .text._ZN*toml..*)
    *(.text._ZN11toml_parser* .text._ZN*toml_parser..*)
    /* Backtraces, and the kind of sorting that allocates. */
    *(.text._R*5gimli4read* .text._R*9symbolize* .text._R*9addr2line[0-9]* .text._R*11miniz_oxide7inflate*)
    *(.text._ZN4core5slice4sort6stable*)
  }
} INSERT AFTER .text;
