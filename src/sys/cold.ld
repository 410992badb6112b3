/* Gathers the code that neither the loop nor the guardian ever runs, which residence.rs then leaves
   unlocked. Whatever is not named here is locked. Each line has a module's two spellings in symbols. */
SECTIONS {
  plantwd_cold : {
    KEEP(*(plantwd_cold))
    *(.text.*7plantwd8analysis* .text.*plantwd..analysis..*)
    *(.text.*7plantwd5ariel* .text.*plantwd..ariel..*)
    *(.text.*7plantwd3cli* .text.*plantwd..cli..*)
    *(.text.*7plantwd6config* .text.*plantwd..config..*)
    *(.text.*7plantwd4demo* .text.*plantwd..demo..*)
    *(.text.*7plantwd6export* .text.*plantwd..export..*)
    *(.text.*7plantwd8forecast* .text.*plantwd..forecast..*)
    *(.text.*7plantwd6import* .text.*plantwd..import..*)
    *(.text.*7plantwd5probe* .text.*plantwd..probe..*)
    *(.text.*7plantwd8scenario* .text.*plantwd..scenario..*)
    *(.text.*7plantwd3sim* .text.*plantwd..sim..*)
    *(.text.*7plantwd6source6report* .text.*7plantwd6source6decode* .text.*plantwd..source..report..*)
    *(.text.*9addr2line* .text.*addr2line..*)
    *(.text.*12clap_builder* .text.*clap_builder..*)
    *(.text.*18codespan_reporting* .text.*codespan_reporting..*)
    *(.text.*5gimli* .text.*gimli..*)
    *(.text.*11miniz_oxide* .text.*miniz_oxide..*)
    *(.text.*8plotters* .text.*plotters..*)
    *(.text.*16plotters_backend* .text.*plotters_backend..*)
    *(.text.*12plotters_svg* .text.*plotters_svg..*)
    *(.text.*9roxmltree* .text.*roxmltree..*)
    *(.text.*14rustc_demangle* .text.*rustc_demangle..*)
    *(.text.*4sprs* .text.*sprs..*)
    *(.text.*4toml* .text.*toml..*)
    *(.text.*11toml_parser* .text.*toml_parser..*)
    *(.text.*12backtrace_rs*)
    /* Starting, and preparing an upgrade. */
    *(.text.*7plantwd6daemon8premises* .text.*7plantwd6daemon6Daemon5start* .text.*7plantwd7sandbox*)
    *(.text.*7plantwd4plan7listing* .text.*plantwd..plan..listing..* .text.*8landlock* .text.*11seccompiler*)
    /* These allocate. */
    *(.text.*4core5slice4sort6stable* .text.*9hashbrown*)
  }
} INSERT AFTER .text;
