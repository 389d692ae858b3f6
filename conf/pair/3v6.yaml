# @package _global_
candidates: [opsin3, opsin6]
