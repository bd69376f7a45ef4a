coppice_test(base_test coppice_base)
