<!-- Glass, metal and plastic on wide ground, under a sky and a soft sun. -->
<scene version="3.0.0">
    <default name="integrator" value="neural_radiosity"/>
    <default name="sampler" value="independent"/>
    <default name="spp" value="64"/>
    <default name="resx" value="256"/>
    <default name="resy" value="192"/>

    <integrator type="$integrator"/>

    <sensor type="perspective">
        <float name="fov" value="40"/>
        <transform name="to_world">
            <lookat origin="0, 1.9, 5" target="0, 0.5, 0" up="0, 1, 0"/>
        </transform>
        <sampler type="$sampler">
            <integer name="sample_count" value="$spp"/>
        </sampler>
        <film type="hdrfilm">
            <integer name="width" value="$resx"/>
            <integer name="height" value="$resy"/>
            <rfilter type="tent"/>
        </film>
    </sensor>

    <bsdf type="diffuse" id="ground">
        <texture type="checkerboard" name="reflectance">
            <rgb name="color0" value="0.6, 0.58, 0.52"/>
            <rgb name="color1" value="0.35, 0.36, 0.36"/>
            <transform name="to_uv"><scale x="40" y="40"/></transform>
        </texture>
    </bsdf>
    <bsdf type="dielectric" id="glass"/>
    <bsdf type="roughconductor" id="copper">
        <string name="material" value="Cu"/>
        <string name="distribution" value="ggx"/>
        <float name="alpha" value="0.15"/>
    </bsdf>
    <bsdf type="roughplastic" id="paint">
        <rgb name="diffuse_reflectance" value="0.1, 0.25, 0.55"/>
        <float name="alpha" value="0.08"/>
    </bsdf>

    <emitter type="constant" id="sky">
        <rgb name="radiance" value="0.4, 0.55, 0.85"/>
    </emitter>
    <shape type="rectangle" id="sun">
        <transform name="to_world">
            <scale value="5"/><rotate x="1" angle="110"/><rotate z="1" angle="30"/><translate value="-14, 22, -8"/>
        </transform>
        <ref id="paint"/>
        <emitter type="area"><rgb name="radiance" value="16, 14, 10"/></emitter>
    </shape>
    <shape type="rectangle" id="plane">
        <transform name="to_world">
            <scale value="40"/><rotate x="1" angle="-90"/><translate value="0, 0, 0"/>
        </transform>
        <ref id="ground"/>
    </shape>
    <shape type="sphere" id="glass-ball">
        <point name="center" value="0, 0.6, 0.4"/>
        <float name="radius" value="0.6"/>
        <ref id="glass"/>
    </shape>
    <shape type="sphere" id="copper-ball">
        <point name="center" value="1.15, 0.45, -0.5"/>
        <float name="radius" value="0.45"/>
        <ref id="copper"/>
    </shape>
    <shape type="cube" id="box">
        <transform name="to_world">
            <scale value="0.4"/><rotate y="1" angle="30"/><translate value="-1.15, 0.4, -0.4"/>
        </transform>
        <ref id="paint"/>
    </shape>
</scene>
